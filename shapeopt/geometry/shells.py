"""From loose triangles to closed shells, the bodies that they bound, and their faces."""

from functools import cached_property
from itertools import permutations
from typing import NoReturn

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.errors import ShapeoptError, place_in_words
from shapeopt.geometry.index_rows import (
    components,
    facets_of,
    first_copies,
    label_rows,
    next_side,
    paired,
)
from shapeopt.geometry.projection import Projection
from shapeopt.geometry.surface import neighbours, oriented
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import angle_between, area_normals, dot, norm, unit

# Of the diagonal. Text files often have only six digits.
_SAME_PLACE = 1e-5
# A triangle that is this much lower than long has no normal to speak of.
_FLAT = 1e-7
_MOST_FLIP_PASSES = 20
_UNITE = "Unite the solids in the CAD program, or export them as STEP"


class Shells:
    """A closed surface without branches. The order of each triangle's corners does not matter.

    Attributes:
        triangles: Oriented alike within each shell.
        kept: The given triangle that each one is, since copies and collapsed ones are left out.
        shells: The number of each triangle's shell.
        bodies: The number of the body that each triangle bounds, from outside or round a void.
    """

    def __init__(self, corners: Floats, source: str) -> None:
        self._source, self.diagonal = source, float(norm(np.ptp(corners, axis=(0, 1))))
        self.points, vertices = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
        triangles = self._welded(vertices.reshape(-1, 3))
        self.kept = _proper(triangles)
        if not len(self.kept):
            raise ShapeoptError(f"{source} is empty: no triangle has an area. Export it again.")
        used, triangles = np.unique(triangles[self.kept], return_inverse=True)
        self.points = self.points[used]
        self.triangles: Ints = triangles.reshape(-1, 3)
        self._require_closed()
        self.triangles = oriented(self.triangles)
        pairs, agree = neighbours(self.triangles)
        if not agree.all():
            self._refuse("is one-sided", self.triangles[pairs[agree.argmin(), 0]], "Repair it")
        self.shells = components(len(self.triangles), *pairs.T)
        self._flip_flat_triangles()
        self.bodies = self._bodies()

    def _refuse(self, fault: str, vertices: Ints, remedy: str) -> NoReturn:
        place = place_in_words(self.points[vertices].mean(axis=0).tolist(), self.diagonal / 1000)
        raise ShapeoptError(f"{self._source} {fault} near {place}. {remedy}.")

    def _welded(self, triangles: Ints) -> Ints:
        """Close the cracks that rounding has left. Vertices away from cracks stay apart."""
        sides, uses = _sides(triangles[_proper(triangles)])
        loose, heirs = np.unique(sides[uses == 1]), np.arange(len(self.points))
        if len(loose):
            reach = _SAME_PLACE * self.diagonal
            pairs = search_tree(self.points[loose]).query_pairs(reach, output_type="ndarray")
            labels = components(len(loose), *pairs.T)
            heirs[loose] = loose[np.unique(labels, return_index=True)[1]][labels]
        return heirs[triangles]

    def _require_closed(self) -> None:
        sides, uses = _sides(self.triangles)
        if (uses > 2).any():
            fault = "is not manifold: more than two triangles share an edge"
            self._refuse(fault, sides[uses.argmax()], f"Remove any inner wall. {_UNITE}")
        if (uses == 1).any():
            fault = f"is open: {(uses == 1).sum()} edges have a triangle on one side only, one"
            self._refuse(fault, sides[uses.argmin()], "Close the holes, or export the whole solid")
        first, second = paired(label_rows(sides))
        along = sides[first, 0] == sides[second, 0]
        ends = np.where(along, [second, next_side(second)], [next_side(second), second])
        fans = components(len(sides), np.concatenate([first, next_side(first)]), ends.ravel())
        counts = np.bincount(sides[np.unique(fans, return_index=True)[1], 0])
        if (counts > 1).any():
            fault = "is not manifold: it touches itself in a point"
            self._refuse(fault, np.flatnonzero(counts > 1)[:1], "Part or join the solids there")

    def _flip_flat_triangles(self) -> None:
        """Exporters close a T-junction with a triangle of no area. Flip its longest side."""
        triangles = self.triangles
        for _ in range(_MOST_FLIP_PASSES):
            sides = facets_of(triangles, 2)
            lengths = norm(np.diff(self.points[sides], axis=1)[:, 0]).reshape(-1, 3)
            flat = norm(area_normals(self.points[triangles])) < _FLAT * lengths.max(axis=1) ** 2
            if not flat.any():
                return
            twins, busy = np.empty(len(sides), np.int64), np.zeros(len(triangles), bool)
            first, second = paired(label_rows(sides))
            twins[first], twins[second] = second, first
            for own in np.flatnonzero(flat):
                side = 3 * own + lengths[own].argmax()
                other = twins[side] // 3
                if not (flat[other] or busy[other]):
                    (a, b), (c, d) = sides[side], sides[next_side(np.array([side, twins[side]])), 1]
                    triangles[own], triangles[other] = (c, a, d), (b, c, d)
                    self.kept[own], busy[other] = self.kept[other], True

    def _bodies(self) -> Ints:
        count = self.shells.max() + 1
        triangles = [self.triangles[self.shells == k] for k in range(count)]
        corners = [self.points[rows] for rows in triangles]
        reach = _SAME_PLACE * self.diagonal
        boxes = [(c.min(axis=(0, 1)) - reach, c.max(axis=(0, 1)) + reach) for c in corners]
        within = np.zeros((count, count), bool)
        for inner, outer in permutations(range(count), 2):
            vertices, (low, high) = np.unique(triangles[inner]), boxes[outer]
            boxed = ((self.points[vertices] > low) & (self.points[vertices] < high)).all(axis=1)
            if boxed.any():
                points = self.points[vertices[boxed]]
                gaps = norm(Projection(corners[outer])(points) - points)
                if gaps.min() < reach / 10:
                    self._refuse("has solids that touch", vertices[boxed][[gaps.argmin()]], _UNITE)
                within[inner, outer] = boxed.all() and _encloses(corners[outer], points[0])
        self._is_void = within.sum(axis=1) % 2 == 1
        return np.unique(owners_of_shells(within), return_inverse=True)[1][self.shells]

    def facing_out(self) -> Ints:
        """The triangles, with their normals pointing out of the bodies."""
        corners = self.points[self.triangles] - self.points.mean(axis=0)
        volumes = np.bincount(self.shells, dot(corners[:, 0], area_normals(corners)))
        turned = ((volumes < 0) != self._is_void)[self.shells]
        return np.where(turned[:, None], self.triangles[:, ::-1], self.triangles)

    @cached_property
    def _hinges(self) -> tuple[Ints, Ints, Floats]:
        """Each edge, its two triangles, and the angle between their normals."""
        sides = facets_of(self.triangles, 2)
        first, second = paired(label_rows(sides))
        normals = unit(area_normals(self.points[self.triangles]))
        folds = angle_between(normals[first // 3], normals[second // 3])
        return sides[first], np.column_stack([first, second]) // 3, folds

    def faces(self, groups: Ints, uncut: Bools, angle: float) -> Ints:
        """Number the faces in the order of their first triangles.

        A group is one face if it is `uncut`, and is otherwise cut at folds above the angle.
        """
        _, pairs, folds = self._hinges
        joined = (groups[pairs[:, 0]] == groups[pairs[:, 1]]) & (folds <= angle)
        labels = np.where(uncut[groups], -1 - groups, components(len(groups), *pairs[joined].T))
        _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
        return np.unique(firsts[labels], return_inverse=True)[1]

    def creases(self, faces: Ints, angle: float) -> tuple[Ints, Ints]:
        """The edges between faces or at folds above the angle, and the two faces at each."""
        edges, pairs, folds = self._hinges
        sharp = (faces[pairs[:, 0]] != faces[pairs[:, 1]]) | (folds > angle)
        return edges[sharp], faces[pairs[sharp]]

    def bends(self, angle: float) -> tuple[Floats, Floats]:
        """The ends of the edges that fold by at most the angle, and the curvature across each.

        That is the fold over the distance between the edge and the farther of the two vertices
        opposite, so that a sliver does not count as a tight bend.
        """
        edges, pairs, folds = self._hinges
        ends, areas = self.points[edges], norm(area_normals(self.points[self.triangles]))
        heights = 2 * areas[pairs].max(axis=1) / norm(ends[:, 1] - ends[:, 0])
        return ends[folds <= angle], (folds / heights)[folds <= angle]


def owners_of_shells(within: Bools) -> Ints:
    """For each shell, the outer shell of its body. `within[i, j]` says that j encloses i."""
    depths = within.sum(axis=1)
    parents = (within * (depths + 1)).argmax(axis=1)
    return np.where(depths % 2, parents, np.arange(len(within)))


def _proper(triangles: Ints) -> Ints:
    """The first copy of each triangle that has three vertices."""
    whole = np.flatnonzero((triangles != np.roll(triangles, 1, axis=1)).all(axis=1))
    return whole[first_copies(triangles[whole])[0]]


def _sides(triangles: Ints) -> tuple[Ints, Ints]:
    """The triangles' sides, and how many triangles have each."""
    sides = facets_of(triangles, 2)
    labels = label_rows(sides)
    return sides, np.bincount(labels)[labels]


def _encloses(corners: Floats, point: Floats) -> bool:
    """By the solid angle under which the point sees the triangles."""
    a, b, c = unit(corners - point).transpose(1, 0, 2)
    halves = np.arctan2(dot(a, np.cross(b, c)), 1 + dot(a, b) + dot(b, c) + dot(c, a))
    return bool(abs(halves.sum()) > np.pi)
