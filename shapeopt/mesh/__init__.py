"""Meshes: files, tags, quality, motion, refinement and remeshing."""
