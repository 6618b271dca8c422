"""Surfaces, distances, crossings and quality, on plain arrays. It needs no Firedrake."""
