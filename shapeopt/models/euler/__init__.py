"""Steady compressible inviscid flow."""

from shapeopt.models.euler.model import Euler

__all__ = ["Euler"]
