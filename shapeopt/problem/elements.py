"""How each family of finite elements follows a moving cell."""

from collections.abc import Iterator

import numpy as np
import ufl
from finat.ufl import FiniteElementBase
from ufl.algorithms import extract_elements
from ufl.classes import Expr

from shapeopt.errors import ShapeoptError
from shapeopt.internals.forms import has_mapped_basis, inner_elements

# For each Piola map, what multiplies a value's last indices when the cell deforms by G: G itself
# (contravariant, 1) or its inverse transpose (covariant, −1); and the power of det G.
_PIOLA_MAPS = {
    "contravariant Piola": ((1,), -1),
    "covariant Piola": ((-1,), 0),
    "L2 Piola": ((), -1),
    "double contravariant Piola": ((1, 1), -2),
    "double covariant Piola": ((-1, -1), 0),
    "covariant contravariant Piola": ((-1, 1), -1),
}


def _basic(element: FiniteElementBase) -> Iterator[FiniteElementBase]:
    """The elements that it is made of, and that are not made of others."""
    parts = inner_elements(element)
    for part in dict.fromkeys(parts):
        yield from _basic(part)
    if not parts:
        yield element


def require_movable(form: ufl.Form | Expr) -> None:
    """UFL differentiates an element's pull-back, and not the further map that some bases need."""
    for element in dict.fromkeys(e for whole in extract_elements(form) for e in _basic(whole)):
        plain = element.family() in ("Lagrange", "Q", "Real", "Quadrature", "Boundary Quadrature")
        if not plain and has_mapped_basis(element):
            raise ShapeoptError(
                f"The {element.family()} element has no shape derivative, since its basis depends "
                "on each cell's shape in a way that UFL cannot differentiate. Use Lagrange, "
                "discontinuous or Piola-mapped elements, with an interior penalty or in a mixed "
                "form for a fourth-order equation."
            )


def is_piola_mapped(element: FiniteElementBase) -> bool:
    return any(part.mapping() in _PIOLA_MAPS for part in _basic(element))


def deformed(value: Expr, element: FiniteElementBase, deformation: Expr) -> Expr:
    """What a field becomes if its cell deforms by this gradient, and its nodal values stay."""
    if not is_piola_mapped(element):
        return value
    if element.mapping() not in _PIOLA_MAPS:
        return _by_parts(value, element, deformation)
    kinds, power = _PIOLA_MAPS[element.mapping()]
    first = len(value.ufl_shape) - len(kinds)
    for axis, kind in enumerate(kinds, first):
        matrix = deformation if kind == 1 else ufl.inv(deformation).T
        old, new = ufl.indices(len(value.ufl_shape)), ufl.Index()
        value = ufl.as_tensor(
            matrix[new, old[axis]] * value[old], (*old[:axis], new, *old[axis + 1 :])
        )
    return value * ufl.det(deformation) ** power


def _by_parts(value: Expr, element: FiniteElementBase, deformation: Expr) -> Expr:
    """A mixed field is a flat vector of its parts' components."""
    entries: list[Expr] = []
    for part in element.sub_elements:
        shape = part.reference_value_shape
        own = np.array([value[len(entries) + k] for k in range(part.reference_value_size)], object)
        field = deformed(
            ufl.as_tensor(own.reshape(shape).tolist()) if shape else own[0], part, deformation
        )
        entries += [field[index] if shape else field for index in np.ndindex(shape)]
    return ufl.as_vector(entries)
