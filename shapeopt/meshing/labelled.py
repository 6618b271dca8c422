"""A mesh on its way through cuts, which remembers where its cells and facets came from."""

from dataclasses import dataclass, replace

from shapeopt.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Labelled:
    """Cells and some of their facets, each with a number that its pieces inherit."""

    points: Floats
    cells: Ints
    materials: Ints
    facets: Ints
    patches: Ints

    def only(self, cells: Bools) -> "Labelled":
        return replace(self, cells=self.cells[cells], materials=self.materials[cells])
