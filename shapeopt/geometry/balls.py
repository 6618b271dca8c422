"""A union of balls, as the place of a change of topology."""

from dataclasses import dataclass

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.geometry.trees import search_tree

_CANDIDATES = 24


@dataclass(frozen=True)
class Balls:
    """Their centres are all in one `region` of the mesh, or of the space round it."""

    centres: Floats
    radii: Floats
    region: int

    @classmethod
    def joined(cls, parts: "list[Balls]") -> "Balls":
        centres, radii = zip(*((part.centres, part.radii) for part in parts), strict=True)
        return cls(np.concatenate(centres), np.concatenate(radii), parts[0].region)

    def depths(self, points: Floats) -> Floats:
        """How far each point is within the ball that it is deepest in; negative outside."""
        count = min(_CANDIDATES, len(self.radii))
        distances, nearest = search_tree(self.centres).query(points, k=range(1, count + 1))
        return (self.radii[nearest] - distances).max(axis=1)
