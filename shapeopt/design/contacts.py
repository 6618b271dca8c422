"""Contacts: the places where a wall of the mesh, or a gap outside it, is as thin as it may be."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.design.shape import Shape
from shapeopt.geometry.cavities import Cavity
from shapeopt.geometry.clearance import Clearances, clearances
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.surface import Surface, oriented
from shapeopt.geometry.vectors import norm

# In cell sizes, by dimension. A single layer of cells in such a wall is still above the floor.
_THINNEST_WALL = {2: 0.25, 3: 0.4}
# A gap holds no cells. It need only be wider than the bulge that remeshing can give its sides.
NARROWEST_GAP = {2: 0.12, 3: 0.25}
# A rod or a tunnel needs several facets round it, and remeshing refines at most threefold.
_THINNEST_ROD = 1.0
# Contacts are seen this many cells before they close. Longer steps are halved until they are.
_FORESIGHT = 3


@dataclass(frozen=True)
class Contact:
    """A place where the shape has reached what its cells can resolve, and is held.

    Attributes:
        kind: "wall" where the mesh would pinch off, "gap" where a gap or a hole would close, and
            "corner" where no new mesh would have a better worst cell.
        position: The middle of the stretch that is held.
        width: The least distance across it; for a hole or a corner, its size.
    """

    kind: str
    position: tuple[float, ...]
    width: float


class Contacts:
    """Each boundary vertex looks both ways along its normal, and must keep a least distance."""

    def __init__(self, shape: Shape) -> None:
        self._shape, roles = shape, shape.roles
        skeleton, dimension = roles.skeleton, shape.start.shape[1]
        self._facets = skeleton.facets.copy()
        if (inner := ~skeleton.exterior).any():
            self._facets[inner] = oriented(self._facets[inner])
        self._surface = Surface(skeleton.points, self._facets)
        # A fixed vertex can pierce a free facet. One that slides gives way.
        self._fixed = skeleton.vertices_of(roles.fixed)
        looking = skeleton.vertices_of(roles.free) | self._fixed
        self._vertices = np.tile(np.flatnonzero(looking), 2)
        self._sides = np.repeat([-1.0, 1.0], looking.sum())
        self._is_gap = (self._sides > 0) & skeleton.vertices_of(skeleton.exterior)[self._vertices]
        self._shares = np.where(self._is_gap, NARROWEST_GAP[dimension], _THINNEST_WALL[dimension])

    def near(self, probes: Ints | None = None) -> tuple[Clearances, Floats]:
        """The clearances of the mesh as it stands, and each one over the least that it may be."""
        self._surface = surface = self._surface.at(self._shape.skeleton_points())
        probes = np.arange(len(self._vertices)) if probes is None else probes
        vertices, sizes = self._vertices[probes], self._shape.sizes
        directions = self._sides[probes, None] * surface.normals[vertices]
        reach = _FORESIGHT * sizes[vertices]
        found = clearances(surface, vertices, directions, reach)
        found = replace(found, probes=probes[found.probes])
        shares = self._shares[found.probes]
        shares = shares + (_THINNEST_ROD - shares) * found.roundness
        # Remeshing fits the cells to the smaller size, unless the larger is a fixed boundary's.
        ends = self._ends(found)
        least = shares * np.maximum(
            sizes[ends].min(axis=1), (sizes * self._fixed)[ends].max(axis=1)
        )
        # A sliding plane is a mirror, and has half of a wall on each side.
        least[self._shape.roles.sliding[found.facets]] /= 2
        return found, found.distances / least

    def gradients(self, found: Clearances, ratios: Floats) -> sp.csr_array:
        """Those of the ratios, by the free boundary's flattened displacement."""
        weights = np.column_stack([-np.ones(len(ratios)), found.weights])
        slopes = found.directions * (ratios / found.distances)[:, None]
        return self._shape.by_free_vertices(self._ends(found), weights, slopes)

    def of_hole(self, hole: Cavity) -> Contact:
        """A piece that has shrunk is a gap, unless it encloses cells."""
        skeleton = self._shape.roles.skeleton
        outer = skeleton.vertices_of(skeleton.exterior)[self._shape.vertices[hole.vertices]].all()
        kind = "gap" if outer and hole.volume < 0 else "wall"
        return Contact(kind, tuple(hole.centre.tolist()), hole.width)

    def _ends(self, found: Clearances) -> Ints:
        return np.column_stack([self._vertices[found.probes], self._facets[found.facets]])

    def _stretches(self, found: Clearances, touching: Bools) -> Ints:
        """Label the clearances, alike for those of `touching` that are within two edges."""
        ends, edges = self._ends(found), self._surface.edges
        edges = edges[np.isin(edges, ends[touching]).any(axis=1)]
        links = np.concatenate([ends[touching, :2], edges])
        return components(len(self._surface.points), *links.T)[ends[:, 0]]

    def starts(self, found: Clearances) -> Ints:
        return self._vertices[found.probes]

    def middles(self, found: Clearances) -> Floats:
        starts = self._shape.skeleton_points()[self.starts(found)]
        return starts + found.directions * found.distances[:, None] / 2

    def free_ends(self, found: Clearances, chosen: Bools) -> Bools:
        """Which free vertices belong to the chosen contacts."""
        return np.isin(self._shape.vertices, self._ends(found)[chosen])

    def thin_spans(self, found: Clearances, cells: float = 1) -> tuple[Bools, Ints]:
        """Which are under `cells` across and clear of fixed boundaries, and their stretches."""
        ends = self._ends(found)
        thin = found.distances < cells * self._shape.sizes[ends].min(axis=1)
        thin &= ~self._fixed[ends].any(axis=1)
        kinds = self._is_gap[found.probes]
        walls, gaps = (self._stretches(found, thin & (kinds == kind)) for kind in (False, True))
        return thin, np.where(kinds, -1 - gaps, walls)

    def places(self, found: Clearances, pressed: Bools, touching: Bools) -> list[Contact]:
        """One for each stretch of `touching` contacts that has a `pressed` or a frozen one."""
        shape, vertices, result = self._shape, self._vertices[found.probes], []
        pressed = pressed | (touching & np.isin(vertices, shape.vertices[shape.frozen]))
        middles = self.middles(found)
        for kind in ("wall", "gap"):
            ours = (self._is_gap[found.probes] == (kind == "gap")) & (touching | pressed)
            labels = self._stretches(found, ours)
            for label in np.unique(labels[ours & pressed]):
                members = np.flatnonzero(ours & (labels == label))
                central = norm(middles[members] - middles[members].mean(axis=0)).argmin()
                position = tuple(middles[members[central]].tolist())
                result.append(Contact(kind, position, float(found.distances[members].min())))
        return result
