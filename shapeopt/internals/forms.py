"""Assemblers, elements and the components of functions."""

from collections.abc import Sequence

import firedrake as fd
from finat.element_factory import create_element
from finat.physically_mapped import NeedsCoordinateMappingElement
from finat.ufl import FiniteElementBase
from firedrake.assemble import FormAssembler as FormAssembler
from firedrake.assemble import get_assembler as get_assembler
from firedrake.formmanipulation import split_form as split_form


def inner_elements(element: FiniteElementBase) -> Sequence[FiniteElementBase]:
    """Those that a mixed, vector, enriched, broken or restricted element is made of."""
    inner = getattr(element, "_element", None)
    return [inner] if inner else element.sub_elements or getattr(element, "_elements", ())


def has_mapped_basis(element: FiniteElementBase) -> bool:
    """Whether its basis depends on each cell's shape beyond the pull-back, as Argyris's does."""
    return isinstance(create_element(element), NeedsCoordinateMappingElement)


def has_component_views(function: fd.Function) -> bool:
    """Whether `sub` has been called on a vector field, without calling it."""
    return "_components" in vars(function)


def version_of(function: fd.Function) -> int:
    """It grows whenever the values on this rank are opened for writing."""
    return function.dat.dat_version
