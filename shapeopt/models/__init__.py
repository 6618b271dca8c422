"""Ready-made physics. Each model is a `State`, and uses only what a model of your own could."""

from shapeopt.exports import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(__name__, __file__)
