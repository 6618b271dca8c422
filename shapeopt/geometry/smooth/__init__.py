"""Smooth curves and surfaces through the vertices of a boundary."""
