"""What is known of a CAD part once it is in Gmsh, whichever format it came from."""

from typing import NamedTuple

from shapeopt.arrays import Floats


class Group(NamedTuple):
    """The Gmsh entities that get one tag. The name may be empty."""

    tag: int
    name: str
    entities: list[int]


class Model(NamedTuple):
    """In 2D the `faces` are edges. `box` holds the lowest and the highest coordinates."""

    dimension: int
    faces: list[Group]
    regions: list[Group]
    box: Floats
    measure: float
    boundary_measure: float
    notices: list[str]


class Sizing(NamedTuple):
    """Edges are as long as may be, while a bend turns by at most `turn` along each."""

    smallest: float
    largest: float
    turn: float
