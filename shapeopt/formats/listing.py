"""What a mesh file lists, in one form for all formats, before any check."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.formats.shapes import SHAPES

Name = tuple[int, int, str]  # The dimension of a group's elements, its tag, and its name.
# The dimension of a periodic part, and rows of one of its nodes and the node that this copies.
Link = tuple[int, Ints]


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one kind that are all in the same groups.

    The usable kinds are those in `SHAPES`; any other is quoted in the error. `nodes` has a row of
    node numbers per element, and `numbers` the elements' own numbers, which order the cells and
    are quoted in errors. An element may be listed again, to put it in more groups.
    """

    kind: str
    dimension: int
    nodes: Ints
    numbers: Ints
    groups: tuple[int, ...] = ()


@dataclass(frozen=True)
class NodeSet:
    """Some formats mark a boundary only by its nodes."""

    nodes: Ints
    name: str = ""
    tag: int | None = None


@dataclass(frozen=True)
class RawMesh:
    """Numbered points, and elements of any dimension."""

    points: Floats
    node_numbers: Ints
    blocks: Sequence[ElementBlock]
    names: Sequence[Name] = field(default_factory=list)
    node_sets: Sequence[NodeSet] = ()
    notices: Sequence[str] = ()
    links: Sequence[Link] = ()


def top_dimension(blocks: Sequence[ElementBlock]) -> int:
    return max((block.dimension for block in blocks if len(block.nodes)), default=0)


def block_of(kind: str, nodes: Ints, numbers: Ints, groups: tuple[int, ...] = ()) -> ElementBlock:
    return ElementBlock(kind, SHAPES[kind].dimension, nodes, numbers, groups)


def by_label(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each label, with the places that have it."""
    order = np.argsort(labels, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(places):
            yield int(labels[places[0]]), places


def labelled_blocks(
    kind: str,
    nodes: Ints,
    numbers: Ints,
    labels: Ints,
    groups_of: Callable[[int], tuple[int, ...]] = lambda label: (label,),
) -> list[ElementBlock]:
    """Blocks for elements that each have one label, which stands for their groups."""
    return [
        block_of(kind, nodes[places], numbers[places], groups_of(label))
        for label, places in by_label(labels)
    ]
