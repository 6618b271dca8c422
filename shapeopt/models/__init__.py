"""Ready-made physics. Each model is a `State`, written with the public interface alone."""

from shapeopt.models.elasticity import Elasticity
from shapeopt.models.flow import NavierStokes, Stokes
from shapeopt.models.poisson import Poisson

__all__ = ["Elasticity", "NavierStokes", "Poisson", "Stokes"]
