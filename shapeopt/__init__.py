"""PDE-constrained shape optimisation on Firedrake. `__init__.pyi` lists the public names."""

from shapeopt.exports import lazy_exports

__version__ = "0.1.0"
__all__, __getattr__, __dir__ = lazy_exports(__name__, __file__)
