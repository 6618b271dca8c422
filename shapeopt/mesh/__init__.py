"""Firedrake meshes: tags, boundaries, motion and refinement."""
