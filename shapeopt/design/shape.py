"""The displacement of the free boundary, and the mesh motion that follows it."""

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.design.control import Control
from shapeopt.design.floor import QualityFloor
from shapeopt.errors import place_in_words
from shapeopt.geometry.crossing import crossing_facets
from shapeopt.geometry.quality import signed_quality
from shapeopt.geometry.surface import Surface, area_normals, range_projectors
from shapeopt.geometry.trees import search_tree
from shapeopt.geometry.vectors import times
from shapeopt.mesh.cell_sizes import cell_sizes
from shapeopt.mesh.extension import Extension
from shapeopt.mesh.periodic import Twins
from shapeopt.mesh.roles import Roles
from shapeopt.meshing.sizes import edge_lengths
from shapeopt.optimizers.objective import Rejected
from shapeopt.parallel import anywhere, smallest
from shapeopt.preconditioners.base import Operator, Preconditioner
from shapeopt.preconditioners.secant_order import SecantOrder
from shapeopt.preconditioners.support import SurfaceSupport, Volume

# A mesh is remade when a free edge has stretched by this factor.
_SPENT_STRETCH = 3.0
# A held cell ends its step within about this factor of the level that it is held at.
_AT_FLOOR = 1.05
# Facets that meet at more than about 30° form a corner, which has more than one normal.
_CORNER = np.tan(np.radians(16)) ** 2


class Shape(Control):
    """`remesh` says that a new mesh may replace this one.

    With `twins`, `mesh` is the plain one, and the variable is the periodic one's coordinates.

    Attributes:
        sizes: The size that the cells should have at each vertex of the skeleton.
        crossings: The pairs of its facets that `verify` has found to cross at this place.
        collision: Where the last trial that was rejected collapsed or crossed.
        frozen: The free vertices that stay where they are for the rest of this mesh.
    """

    def __init__(self, roles: Roles, remesh: bool = False, twins: Twins | None = None) -> None:
        self.roles, skeleton = roles, roles.skeleton
        self.mesh, self._topology = skeleton.mesh, skeleton.topology
        self._twins, self._coordinates = twins, self.mesh.coordinates
        self.variable = twins.periodic.coordinates if twins else self._coordinates
        self.first_surface, self.vertices = skeleton.surface(roles.free)
        self.start = self.first_surface.points
        self.rows = skeleton.rows(self.vertices)
        self._skeleton_rows = skeleton.rows(np.arange(len(skeleton.points)))
        extension_freedom = roles.freedom()
        self.freedom = extension_freedom[self.vertices]
        extension_freedom[self.vertices] = 0
        self.values = np.zeros_like(self.start)
        self._surface: Surface | None = None
        self.crossings = np.zeros((0, 2), int)
        self.collision = self.start[0]
        self.frozen = np.zeros(len(self.start), bool)

        self.first_points = self._coordinates.dat.data_ro.copy()
        self._cells = np.asfortranarray(self._topology.cyclic_cells)
        self._first_quality = signed_quality(self._coordinates.dat.data_ro_with_halos, self._cells)
        self._quality = np.ones(len(self._cells))
        self._extension = Extension(skeleton, extension_freedom, np.ones(len(self._cells)))
        self._take_as_base()
        self.sizes = cell_sizes(skeleton)
        self.floor = QualityFloor(
            self.mesh.comm, self._first_quality, self._cells, self.start.shape[1], remesh
        )

    @property
    def cell_ratios(self) -> Floats:
        """Each owned cell's quality over the level at which it is held."""
        return self._quality * self._first_quality / self.floor.levels

    @property
    def surface(self) -> Surface:
        if self._surface is None:
            self._surface = self.first_surface.at(self.start + self.values)
        return self._surface

    @property
    def free_sizes(self) -> Floats:
        return self.sizes[self.vertices]

    @property
    def quality(self) -> float:
        """The least fraction of its first quality that any cell has kept."""
        return smallest(self.mesh.comm, self._quality)

    @property
    def worst_cell(self) -> float:
        """The least mean ratio of any cell."""
        return smallest(self.mesh.comm, self._quality * np.abs(self._first_quality))

    @property
    def kept_since_rebuild(self) -> float:
        """The least fraction that any cell has kept of its quality at the last `rebuild`."""
        return smallest(self.mesh.comm, self._quality / self._built_quality)

    @property
    def wear(self) -> float:
        """How far the mesh is from the shape that the operators were built on: 1 is due."""
        kept = self.kept_since_rebuild
        now, built = self.surface, self.support.surface
        stretch = np.abs(np.log(now.areas / built.areas)).max()
        sharpening = np.abs(now.turns - built.turns).max()
        return max(np.log(kept) / np.log(0.6), stretch / np.log(2), sharpening / np.radians(15))

    @property
    def is_at_floor(self) -> bool:
        return smallest(self.mesh.comm, self.cell_ratios) < _AT_FLOOR

    @property
    def spent(self) -> bool:
        """Whether moving has brought a cell to its floor, or stretched a free edge too far."""
        edges = self.first_surface.edges
        first = np.maximum(edge_lengths(self.start, edges), self.free_sizes[edges].mean(axis=1))
        stretched = edge_lengths(self.surface.points, edges) > _SPENT_STRETCH * first
        # A cell that is no worse than when it was made would come back.
        worn = (self.cell_ratios < _AT_FLOOR) & (self._quality < 0.9)
        return anywhere(self.mesh.comm, worn.any() or stretched.any())

    def tightest_cell(self) -> tuple[Floats, float]:
        """The centre and the size of the cell that is nearest its floor."""
        ratios, points = self.cell_ratios, self._coordinates.dat.data_ro_with_halos
        own = [(ratios.min(), points[self._cells[ratios.argmin()]])] if len(ratios) else []
        found = [pair for part in self.mesh.comm.allgather(own) for pair in part]
        corners = min(found, key=lambda pair: pair[0])[1]
        return corners.mean(axis=0), float(np.ptp(corners, axis=0).max())

    def collapse_in_words(self) -> str:
        centre, size = self.tightest_cell()
        return f"a cell would collapse near {place_in_words(centre.tolist(), size)}"

    @property
    def thickness(self) -> float:
        """Twice the domain's volume over its boundary's area: a channel's width."""
        skeleton = self.roles.skeleton
        corners = skeleton.points[skeleton.facets[skeleton.exterior]]
        normals, centres = area_normals(corners), corners.mean(axis=1)
        volume = ((centres - centres[0]) * normals).sum() / normals.shape[1]
        return float(2 * volume / np.linalg.norm(normals, axis=1).sum())

    def free_near(self, positions: Floats, cells: float) -> Bools:
        """The free vertices within that many cell sizes of any of the positions."""
        distances = search_tree(positions).query(self.surface.points)[0]
        return distances < cells * self.free_sizes

    def freeze(self, vertices: Bools) -> None:
        """Follow it with `rebuild`."""
        self.frozen = self.frozen | vertices
        self.freedom = self.freedom * ~vertices[:, None, None]

    def rebuild(self) -> None:
        """Start the extension and the support anew from the current shape."""
        self._extension.rebuild(1 / np.minimum(self._quality, 1))
        self._take_as_base()

    def _take_as_base(self) -> None:
        self.base_points, self.base_values = self._coordinates.dat.data_ro.copy(), self.values
        self._built_quality = self._quality
        fixed = np.abs(self.freedom).sum(axis=(1, 2)) == 0
        volume = Volume(self.mesh, self.rows, self.base_points)
        self.support: SurfaceSupport = SurfaceSupport(self.surface, fixed, volume)
        self.size, self.secant_order = self.support.diameter / 2, SecantOrder(self.support)

    def place(self, values: Floats) -> None:
        self.move_to(self.base_points + self._extend(values - self.base_values), values)

    def require_untangled(self) -> None:
        if anywhere(self.mesh.comm, not (self._quality > 0).all()):
            raise self._collapse()

    def _collapse(self) -> Rejected:
        self.collision = self.tightest_cell()[0]
        return Rejected(self.collapse_in_words())

    def move_to(self, points: Floats, values: Floats) -> None:
        self._coordinates.dat.data_wo[:] = points
        if self._twins:
            self._twins.follow()
        self.values, self._surface, self.crossings = values, None, self.crossings[:0]
        quality = signed_quality(self._coordinates.dat.data_ro_with_halos, self._cells)
        self._quality = quality / self._first_quality

    def skeleton_points(self) -> Floats:
        return self._skeleton_rows.gather(self._coordinates.dat.data_ro)

    def verify(self) -> None:
        skeleton, comm = self.roles.skeleton, self.mesh.comm
        if self.floor.is_broken(self.cell_ratios):
            raise self._collapse()
        # An interface cannot cross anything while the cells on both its sides are valid.
        points, outer = self.skeleton_points(), skeleton.facets[skeleton.exterior]
        moving = np.flatnonzero(~self.roles.fixed[skeleton.exterior])
        ours = np.array_split(moving, comm.size)[comm.rank]
        found = crossing_facets(points, outer, ours) if len(ours) else np.zeros((0, 2), int)
        self.crossings = np.flatnonzero(skeleton.exterior)[np.concatenate(comm.allgather(found))]
        if len(self.crossings):
            facet = skeleton.facets[self.crossings.min()]
            self.collision = points[facet].mean(axis=0)
            place = place_in_words(self.collision.tolist(), self.sizes[facet].min())
            raise Rejected(f"the boundary would cross itself near {place}")

    def _extend(self, values: Floats) -> Floats:
        given = np.zeros_like(self.roles.skeleton.points)
        given[self.vertices] = self.admissible(values)
        return self._extension.extend(given)

    def push_forward(self, direction: Floats) -> fd.Function:
        function = fd.Function(self.variable.function_space())
        moves = self._extend(direction)
        function.dat.data_wo[:] = self._twins.spread(moves) if self._twins else moves
        return function

    def pull_back(self, derivative: fd.Cofunction) -> Floats:
        rows = derivative.dat.data_ro
        return self.pull_back_rows((self._twins.sums(rows) if self._twins else rows)[None])[0]

    def pull_back_rows(self, derivatives: Floats) -> Floats:
        """For a stack of derivatives by the owned vertices, which one solve serves."""
        return self.admissible(self._extension.pull_back(derivatives)[:, self.vertices])

    def by_free_vertices(self, vertices: Ints, weights: Floats, slopes: Floats) -> sp.csr_array:
        """Each row's gradient of slope · Σ weight × position, over those skeleton vertices."""
        columns = np.full(len(self.sizes), -1)
        columns[self.vertices] = np.arange(len(self.vertices))
        columns, dimension = columns[vertices], slopes.shape[1]
        values = np.einsum(
            "pk,pkij,pj->pki", weights * (columns >= 0), self.freedom[columns], slopes
        )
        places = dimension * np.maximum(columns, 0)[:, :, None] + np.arange(dimension)
        rows = np.broadcast_to(np.arange(len(slopes))[:, None, None], places.shape)
        where = rows.ravel(), places.ravel()
        return sp.csr_array((values.ravel(), where), (len(slopes), self.start.size))

    def admissible(self, values: Floats) -> Floats:
        return times(self.freedom, values)

    def normal_projectors(self) -> Floats:
        """Projectors onto the motions that change the shape, and do not just slide along it."""
        tensors = self.freedom @ self.surface.normal_tensors() @ self.freedom
        return range_projectors(tensors, _CORNER)

    def operator(self, preconditioner: Preconditioner) -> Operator:
        return preconditioner.build_for_displacements(self.support, self.freedom)
