"""A user's own map from parameters to a displacement, or to the change of a field."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from shapeopt.arrays import Floats
from shapeopt.design.control import Control
from shapeopt.design.parametric import ParametricSpace
from shapeopt.design.spaces import Design, DesignSpace, ReferenceConfiguration, freedom_of
from shapeopt.errors import ShapeoptError
from shapeopt.optimizers.objective import Rejected
from shapeopt.parallel import anywhere, collective_errors, total

Map = Callable[[Floats, Floats], ArrayLike]
# The steps of first and second differences, relative to a parameter's scale.
_STEP, _WIDE_STEP = 4e-6, 1e-3
_ROUNDING = 2e-15


@dataclass(frozen=True, repr=False)
class Parametric(Design):
    """A design space in which the first shape's points move by `displacement(parameters, points)`.

    The mesh is taken to have the shape of `start`, so what the map gives there is subtracted. Fixed
    vertices stay whatever it gives.

    Args:
        displacement: A function that returns one row for each row of `points`. With a control, it
            returns the field's change.
        start: The first parameters.
        lower: The lower bounds, as one number or one for each parameter.
        upper: The upper bounds, in the same form.
        jacobian: A function like `displacement`, with the derivative by each parameter along a last
            axis. By default the derivative is taken by differences.
    """

    displacement: Map
    start: ArrayLike
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    jacobian: Map | None = None

    def __post_init__(self) -> None:
        for function in (self.displacement, *([] if self.jacobian is None else [self.jacobian])):
            if not callable(function):
                raise ShapeoptError(
                    f"Parametric got {function!r}. Give a function of parameters and points."
                )
        start = _numbers("start", self.start)
        if not (len(start) and np.isfinite(start).all()):
            raise ShapeoptError(f"Parametric's start is {self.start!r}. Give finite numbers.")
        object.__setattr__(self, "start", tuple(start.tolist()))
        bounds = []
        for name, default in (("lower", -np.inf), ("upper", np.inf)):
            given = getattr(self, name)
            bound = _numbers(name, default if given is None else given)
            if len(bound) not in (1, len(start)):
                raise ShapeoptError(
                    f"Parametric's {name} has {len(bound)} numbers. Give one, or {len(start)}."
                )
            bounds.append(np.broadcast_to(bound, start.shape))
            object.__setattr__(self, name, tuple(bounds[-1].tolist()))
        if not ((bounds[0] <= start) & (start <= bounds[1])).all():
            raise ShapeoptError(
                f"Parametric's start {self.start!r} is not between {self.lower!r} and "
                f"{self.upper!r}. Start within the bounds."
            )

    def __repr__(self) -> str:
        name = getattr(self.displacement, "__name__", type(self.displacement).__name__)
        bounds = f"lower={self.lower!r}, upper={self.upper!r}"
        return f"Parametric({name}, start={self.start!r}, {bounds})"

    def space_on(self, control: Control, reference: ReferenceConfiguration) -> DesignSpace:
        return MappedSpace(self, control, reference)


def _numbers(name: str, given: object) -> Floats:
    try:
        return np.array(given, float).ravel()
    except (TypeError, ValueError) as error:
        raise ShapeoptError(f"Parametric's {name} is {given!r}. Give numbers.") from error


class MappedSpace(ParametricSpace):
    faintest = 1e-5

    def __init__(
        self, design: Parametric, control: Control, reference: ReferenceConfiguration
    ) -> None:
        super().__init__(control, reference, np.array(design.start))
        self._design, self._origins, self._freedom = design, reference.origins, freedom_of(control)
        self._lower, self._upper = np.array(design.lower), np.array(design.upper)
        widths = self._upper - self._lower
        sizes = np.where(design.start, np.abs(design.start), control.size or 1.0)
        self._scales = np.where(widths > 0, np.minimum(sizes, widths), sizes)
        self._offset = self._call(design.displacement, self.zero)
        self._known: tuple[Floats, sp.csr_array] | None = None
        if not self._finite(self._offset):
            raise ShapeoptError(
                "Parametric's displacement is NaN or infinite at the start. Mend it."
            )

    def _call(self, function: Map, x: Floats, *extra: int) -> Floats:
        wanted = (*self.control.start.shape, *extra)
        with collective_errors(self.control.support.comm):
            values = np.asarray(function(x.copy(), self._origins.copy()), float)
            if wanted[1] == 1 and values.shape == (wanted[0], *extra):
                values = values[:, None]
            if values.shape != wanted:
                raise ShapeoptError(
                    f"Parametric's {'jacobian' if extra else 'displacement'} returned shape "
                    f"{values.shape}. Return one row for each point: shape {wanted}."
                )
        return np.einsum("ijk,ik...->ij...", self._freedom, values)

    def _finite(self, values: Floats) -> bool:
        return not anywhere(self.control.support.comm, not np.isfinite(values).all())

    def values(self, x: Floats) -> Floats:
        values = self._call(self._design.displacement, self.parameters(x))
        if not self._finite(values):
            raise Rejected("the design's displacement is NaN or infinite")
        return values - self._offset

    def parameters(self, x: Floats) -> Floats:
        """Steps meet the bounds to rounding, and the map need not be defined beyond them."""
        inside = np.clip(x, self._lower, self._upper)
        return np.where(np.abs(x - inside) < _STEP * self._scales, inside, x)

    def matrix(self, x: Floats) -> sp.csr_array:
        if self._known is None or not np.array_equal(self._known[0], x):
            self._known = x.copy(), sp.csr_array(self._derivatives(self.parameters(x)))
        return self._known[1]

    def _derivatives(self, x: Floats) -> Floats:
        design = self._design
        if design.jacobian is not None:
            derivatives = self._call(design.jacobian, x, len(x))
        else:
            derivatives = np.stack([self._difference(x, k) for k in range(len(x))], axis=-1)
        if not self._finite(derivatives):
            raise ShapeoptError(
                f"Parametric's displacement has no finite derivative at {x.tolist()}. Give bounds "
                "that keep the parameters where it is smooth."
            )
        return derivatives.reshape(-1, len(x))

    def _difference(self, x: Floats, k: int) -> Floats:
        """Of second order, and one-sided at a bound."""
        step = _STEP * self._scales[k]
        if self._lower[k] == self._upper[k]:
            return np.zeros_like(self._offset)
        side = int(x[k] - step < self._lower[k]) - int(x[k] + step > self._upper[k])
        unit = step * (np.arange(len(x)) == k)
        places = (0, side, 2 * side) if side else (-1, 1)
        first, *others = (self._call(self._design.displacement, x + n * unit) for n in places)
        rises = [other - first for other in others]
        rise = side * (2 * rises[0] - rises[1] / 2) if side else rises[0] / 2
        # The metric would scale a parameter's mere rounding error up to the others' size.
        return np.where(np.abs(rise) < _ROUNDING * np.abs(first), 0, rise) / step

    def curvature(self, x: Floats, direction: Floats, dual: Floats) -> Floats:
        step = _WIDE_STEP / np.abs(direction / self._scales).max()
        # Near a bound, the whole stencil moves inside.
        room = np.minimum(step * np.abs(direction), (self._upper - self._lower) / 2)
        centre = np.clip(x, self._lower + room, self._upper - room)
        ahead, behind = (
            self._derivatives(np.clip(centre + s * direction, self._lower, self._upper))
            for s in (step, -step)
        )
        return total(self.control.support.comm, dual @ (ahead - behind)) / (2 * step)

    def unit_modes(self, x: Floats) -> Floats:
        support, matrix = self.control.support, self.matrix(x)
        masses = np.repeat(support.measures, self.control.start.shape[1])
        squares = total(support.comm, masses @ matrix**2)
        return np.diag(np.where(squares > 0, squares, squares.max() or 1) ** -0.5)

    def bounds(self) -> tuple[Floats, Floats] | None:
        finite = np.isfinite([self._lower, self._upper]).any()
        return (self._lower, self._upper) if finite else None

    def describe(self, x: Floats) -> dict[str, object]:
        return {"design": repr(self._design)}
