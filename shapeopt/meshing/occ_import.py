"""Reading STEP, IGES and BREP into Gmsh's OpenCASCADE kernel, as closed solids or planar faces."""

import tempfile
from collections import Counter
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError, place_in_words
from shapeopt.geometry.index_rows import components
from shapeopt.geometry.shells import owners_of_shells
from shapeopt.geometry.trees import search_tree

with needed_for("Making a mesh"):
    import gmsh

# Of the part's extent: what passes for flat or for no length, and the gaps that sewing closes.
_TINY, _SEWING = 1e-7, 1e-5


class Plane(NamedTuple):
    """Where one coordinate is constant."""

    axis: int
    level: float


def import_text(text: bytes, name: str) -> None:
    """Through a copy, since Gmsh goes by the suffix and OpenCASCADE minds line ends."""
    with tempfile.TemporaryDirectory(prefix="shapeopt-") as folder:
        (copy := Path(folder) / f"part.{name.lower()}").write_bytes(text)
        gmsh.model.occ.importShapes(str(copy), highestDimOnly=False)
    gmsh.model.occ.synchronize()


def tags_of(dimension: int) -> list[int]:
    return [tag for _, tag in gmsh.model.getEntities(dimension)]


def sides_of(dimension: int, tag: int) -> list[int]:
    """A seam is listed twice."""
    sides = gmsh.model.getBoundary([(dimension, tag)], combined=False, oriented=False)
    return [abs(side) for _, side in sides]


def sampled_points() -> Floats:
    """Points on the faces and their edges. OpenCASCADE's own boxes are too wide."""
    curves = {curve for face in tags_of(2) for curve in sides_of(2, face)}
    return np.concatenate([*map(_points_along, curves), *map(_points_on, tags_of(2))])


def point_within(dimension: int, tag: int) -> Floats:
    """A point of an edge or a face, away from its rim."""
    if dimension == 1:
        return _points_along(tag)[4]
    for count in (3, 7, 19, 61, 199):
        if len(points := _points_on(tag, count)):
            return points[len(points) // 2]
    return np.array(gmsh.model.occ.getCenterOfMass(2, tag))  # It is a mere thread.


def _points_on(face: int, count: int = 4) -> Floats:
    low, high = gmsh.model.getParametrizationBounds(2, face)
    # An odd share keeps the points off the lines along which faces are usually cut.
    steps = low + (high - low) * (np.arange(count)[:, None] + [0.4637, 0.5291]) / count
    grid = np.stack(np.meshgrid(*steps.T), axis=2).reshape(-1, 2)
    inside = [uv for uv in grid if gmsh.model.isInside(2, face, uv, parametric=True)]
    return np.reshape(gmsh.model.getValue(2, face, np.ravel(inside)), (-1, 3))


def _points_along(curve: int) -> Floats:
    (start,), (end,) = gmsh.model.getParametrizationBounds(1, curve)
    return gmsh.model.getValue(1, curve, np.linspace(start, end, 9)).reshape(-1, 3)


def plane_of_model() -> Plane | None:
    """The plane of a 2D part."""
    if tags_of(3) or not tags_of(2):
        return None
    points = sampled_points()
    extent = np.ptp(points, axis=0)
    axis = int(extent.argmin())
    return Plane(axis, points[:, axis].mean()) if extent[axis] < _TINY * extent.max() else None


def make_part(source: str, notices: list[str]) -> int:
    """Leave only closed solids in the model, or only planar faces. Returns their dimension."""
    if not tags_of(2):
        content = "has curves, but no face or solid" if tags_of(1) else "has no face or solid"
        raise ShapeoptError(f"{source} {content}. Export the solid, or for 2D a filled face.")
    if plane_of_model() is not None:
        return 2
    points = sampled_points()
    extent = float(np.ptp(points, axis=0).max())
    if sewn := not tags_of(3):
        spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if spreads[2] < _TINY * spreads[0]:
            raise ShapeoptError(f"{source} is planar, but tilted. Draw it in the x-y plane.")
        _sew(source, extent)
    for solid in tags_of(3):
        _require_closed(sides_of(3, solid), source, extent)
    if loose := [face for face in tags_of(2) if not len(gmsh.model.getAdjacencies(2, face)[0])]:
        place = place_in_words(gmsh.model.occ.getCenterOfMass(2, loose[0]), extent / 1000)
        if not sewn:  # Sewing leaves copies behind.
            notices.append(
                f"faces that bound no solid are left out: {len(loose)}, one near {place}"
            )
        gmsh.model.occ.remove([(2, face) for face in loose], recursive=True)
        gmsh.model.occ.synchronize()
    return 3


def _require_closed(faces: list[int], source: str, extent: float) -> None:
    for curve, uses in Counter(c for face in faces for c in sides_of(2, face)).items():
        # The pole of a sphere is an edge of no length, which has one face.
        if uses != 2 and gmsh.model.occ.getMass(1, curve) > _SEWING * extent:
            place = place_in_words(_points_along(curve)[4].tolist(), extent / 1000)
            fault = (
                f"is open: the edge near {place} has a face on one side only. Close the surface"
                if uses == 1
                else f"is not manifold: {uses} faces share the edge near {place}. Part the faces "
                "or join the solids there"
            )
            raise ShapeoptError(f"{source} {fault}, and export the part as solids in STEP.")


def _require_two_faces_at_most(source: str, extent: float) -> None:
    """Where solids share an edge, sewing would pair their faces at random."""
    curves = [curve for face in tags_of(2) for curve in set(sides_of(2, face))]
    curves = [curve for curve in curves if gmsh.model.occ.getMass(1, curve) > _SEWING * extent]
    middles = np.reshape([_points_along(curve)[4] for curve in curves], (-1, 3))
    counts = search_tree(middles).query_ball_point(middles, _SEWING * extent, return_length=True)
    if (counts > 2).any():
        place = place_in_words(middles[counts.argmax()].tolist(), extent / 1000)
        raise ShapeoptError(
            f"{source} is not manifold: it lists loose faces, and {counts.max()} of them share the "
            f"edge near {place}. Export the part as solids in STEP, which may touch."
        )


def _sew(source: str, extent: float) -> None:
    """IGES files, and some others, list the faces of a solid one by one."""
    occ = gmsh.model.occ
    _require_two_faces_at_most(source, extent)
    fixes = dict.fromkeys(("fixDegenerated", "fixSmallEdges", "fixSmallFaces"), False)
    occ.healShapes(tolerance=_SEWING * extent, sewFaces=True, makeSolids=False, **fixes)
    occ.synchronize()
    faces = np.array(tags_of(2))
    _require_closed(faces.tolist(), source, extent)
    uses = np.array([(k, len(faces) + c) for k, f in enumerate(faces) for c in sides_of(2, f)])
    labels = components(uses.max() + 1, *uses.T)[: len(faces)]
    shells = [faces[labels == label].tolist() for label in np.unique(labels)]
    solids = [occ.addVolume([occ.addSurfaceLoop(shell)]) for shell in shells]
    occ.synchronize()
    points = [_points_along(sides_of(2, shell[0])[0])[3] for shell in shells]
    sizes = [occ.getMass(3, solid) for solid in solids]
    within = np.zeros((len(shells), len(shells)), bool)
    for inner, outer in permutations(range(len(shells)), 2):
        if sizes[inner] < sizes[outer] and gmsh.model.isInside(3, solids[outer], points[inner]):
            # One point inside does not tell a void from a solid that only overlaps.
            common = occ.intersect([(3, solids[inner])], [(3, solids[outer])], -1, False, False)[0]
            within[inner, outer] = sum(occ.getMass(*p) for p in common) > 0.9999 * sizes[inner]
            occ.remove([piece for piece in common if piece[1] not in solids], recursive=True)
    owners = owners_of_shells(within)
    for owner in np.unique(owners):
        if voids := [(3, solids[k]) for k in np.flatnonzero(owners == owner) if k != owner]:
            occ.cut([(3, solids[owner])], voids)
    occ.synchronize()
