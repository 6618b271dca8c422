"""Optimisation methods. They work on plain vectors and import no Firedrake."""
