"""Ready-made physics. Each model is a `State`, and uses only what a model of your own could."""

from typing import Any

from shapeopt.environment import import_checked

_HOME_OF = {
    "Elasticity": "elasticity",
    "Euler": "euler",
    "LinearizedEuler": "linearized_euler",
    "NavierStokes": "flow",
    "Poisson": "poisson",
    "SmallDisturbance": "small_disturbance",
    "Stokes": "flow",
}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'shapeopt.models' has no attribute {name!r}")
    return getattr(import_checked(f"shapeopt.models.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
