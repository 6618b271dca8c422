"""Boundaries that are given as pairs of an element and the number of one of its sides."""

from collections.abc import Sequence

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.listing import ElementBlock, block_of, by_label
from shapeopt.formats.shapes import kind_of
from shapeopt.formats.source import EXPORT_AGAIN

Sides = dict[int, tuple[int, ...]]


class ElementIndex:
    """Finds elements by their numbers."""

    def __init__(self, blocks: Sequence[ElementBlock], source: str) -> None:
        self.blocks, self.source = blocks, source
        numbers = np.concatenate([np.empty(0, np.int64), *(block.numbers for block in blocks)])
        self._order = np.argsort(numbers, kind="stable")
        self._known = numbers[self._order]
        self._starts = np.cumsum([0, *(len(block.numbers) for block in blocks)])
        if len(twice := self._known[1:][np.diff(self._known) == 0]):
            raise ShapeoptError(f"{source}: element {twice[0]} is defined twice. {EXPORT_AGAIN}")

    def locate(self, numbers: Ints, user: str) -> list[tuple[int, Ints, Ints]]:
        """For each block that has some of them: its index, their places, and its rows."""
        ranks = np.searchsorted(self._known, numbers)
        found = ranks < len(self._known)
        found[found] = self._known[ranks[found]] == numbers[found]
        if not found.all():
            raise ShapeoptError(
                f"{self.source}: {user} uses element {numbers[found.argmin()]}, which is not "
                f"defined. {EXPORT_AGAIN}"
            )
        places = self._order[ranks]
        owners = np.searchsorted(self._starts, places, side="right") - 1
        return [(k, at, places[at] - self._starts[k]) for k, at in by_label(owners)]

    def sides(
        self, numbers: Ints, sides: Ints, tables: Sequence[Sides], tag: int, user: str
    ) -> list[ElementBlock]:
        """The sides as elements in the group `tag`. `tables` has the sides of each block."""
        result = []
        for k, places, rows in self.locate(numbers, user):
            block = self.blocks[k]
            for side, at in by_label(sides[places]):
                if side not in tables[k]:
                    raise ShapeoptError(
                        f"{self.source}: {user} uses side {side} of element "
                        f"{block.numbers[rows[at[0]]]}, which is not a facet of that "
                        f"{block.kind}. Put only facets of the cells in it."
                    )
                corners = tables[k][side]
                kind = kind_of(min(len(corners) - 1, 2), len(corners))
                nodes = block.nodes[rows[at]][:, corners]
                result.append(block_of(kind, nodes, block.numbers[rows[at]], (tag,)))
        return result
