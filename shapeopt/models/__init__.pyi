# The models. Editors and type checkers read this file, and `__init__.py` loads from it.
from shapeopt.models.elasticity import Elasticity as Elasticity
from shapeopt.models.euler import Euler as Euler
from shapeopt.models.flow import NavierStokes as NavierStokes
from shapeopt.models.flow import Stokes as Stokes
from shapeopt.models.helmholtz import Helmholtz as Helmholtz
from shapeopt.models.hyperelasticity import Hyperelasticity as Hyperelasticity
from shapeopt.models.linearized_euler import LinearizedEuler as LinearizedEuler
from shapeopt.models.poisson import Poisson as Poisson
from shapeopt.models.small_disturbance import SmallDisturbance as SmallDisturbance
from shapeopt.models.vibration import Vibration as Vibration
