"""A STEP, IGES or BREP part as a Gmsh model, with its solids joined and its faces numbered."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from shapeopt.environment import needed_for
from shapeopt.formats.cad_files import declared_unit, whole_text
from shapeopt.formats.step import StepFile
from shapeopt.meshing.model import Group, Model
from shapeopt.meshing.occ_import import (
    import_text,
    make_part,
    point_within,
    sampled_points,
    sides_of,
    tags_of,
)
from shapeopt.meshing.step_names import named_entities

with needed_for("Making a mesh"):
    import gmsh

# Of the part's extent: how near a point is to a face that it lies on.
_ON = 1e-6
# What OpenCASCADE calls a product that has no name.
_NO_NAME = re.compile(r"Open CASCADE.*|SOLID|SHELL|FACE|COMPOUND|COMPSOLID|Shapes|=>.*|\d+")


def add_cad_to_gmsh(path: Path, name: str) -> Model:
    text, source, notices = whole_text(path, name), str(path), list[str]()
    step = StepFile(text, source) if name == "STEP" else None
    import_text(text, name)
    if unit := declared_unit(text, name):
        notices.append(f"its unit of length is {unit!r}, and is converted to millimetres")
    top = make_part(source, notices)
    bodies = tags_of(top)
    face_names = named_entities(step, top - 1, source) if step else {}
    body_names = _body_names(top, named_entities(step, top, source)) if step else {}

    # Joining replaces faces, and Gmsh does not tell reliably by which. So copies are kept.
    wanted = sorted({face for tags in face_names.values() for face in tags} if bodies[1:] else ())
    copies = {face: gmsh.model.occ.copy([(top - 1, face)])[0][1] for face in wanted}
    owners = _owners(top, _joined(top, bodies), notices)
    regions = [
        Group(k + 1, body_names.get(body, ""), own)
        for k, body in enumerate(bodies)
        if (own := [piece for piece, owner in owners.items() if owner == k])
    ]
    beside = defaultdict(list)
    for piece, owner in owners.items():
        for face in sides_of(top, piece):
            beside[face].append(owner)
    outer = {face for face, found in beside.items() if len(found) == 1}
    walls = sorted(outer | {face for face, found in beside.items() if len(set(found)) > 1})
    pieces = _pieces_of(top - 1, copies, walls)
    named = {
        name: {piece for face in tags for piece in pieces.get(face, [face])} & set(walls)
        for name, tags in face_names.items()
    }
    if lost := [name for name, found in named.items() if not found]:
        notices.append(f"the names {lost} are on no boundary of the mesh, and are left out")
    # Where another solid covers some of a named face, the name is for what stays outside.
    groups = _numbered(walls, {name: own & outer or own for name, own in named.items() if own})

    points, mass = sampled_points(), gmsh.model.occ.getMass
    box = np.array([points.min(axis=0), points.max(axis=0)])
    measure = sum(abs(mass(top, piece)) for piece in owners)
    return Model(top, groups, regions, box, measure, sum(mass(top - 1, f) for f in walls), notices)


def _body_names(dimension: int, named: dict[str, list[int]]) -> dict[int, str]:
    """A body's own name, or its product's if it has none to itself."""
    names = {tag: name for name, tags in named.items() for tag in tags}
    for tag in tags_of(dimension):
        product = gmsh.model.getEntityName(dimension, tag).rpartition("/")[2].strip()
        if product and not _NO_NAME.fullmatch(product):
            names[tag] = names[tag] if len(named.get(names.get(tag, ""), ())) == 1 else product
    return names


def _joined(dimension: int, bodies: list[int]) -> list[list[int]]:
    """Make the bodies share the faces where they touch. Returns the pieces of each."""
    if len(bodies) == 1:
        return [bodies]
    first, *others = ((dimension, body) for body in bodies)
    pieces = gmsh.model.occ.fragment([first], others)[1]
    gmsh.model.occ.synchronize()
    return [[tag for _, tag in own] for own in pieces]


def _pieces_of(dimension: int, copies: dict[int, int], walls: list[int]) -> dict[int, list[int]]:
    """The walls that lie on the copy of each face. The copies are then removed."""
    if not copies:
        return {}
    occ = gmsh.model.occ
    points = np.array([point_within(dimension, wall) for wall in walls])
    probes, reach = [occ.addPoint(*point) for point in points], _ON * np.ptp(points, axis=0).max()
    pieces = {}
    for face, copy in copies.items():
        low, high = np.reshape(occ.getBoundingBox(dimension, copy), (2, 3))
        near = np.flatnonzero(((points > low - reach) & (points < high + reach)).all(axis=1))
        gaps = np.array([occ.getDistance(0, probes[k], dimension, copy)[0] for k in near])
        pieces[face] = [walls[k] for k in near[(gaps >= 0) & (gaps < reach)]]
    occ.remove([(0, probe) for probe in probes])
    occ.remove([(dimension, copy) for copy in copies.values()], recursive=True)
    occ.synchronize()
    return pieces


def _owners(dimension: int, bodies: list[list[int]], notices: list[str]) -> dict[int, int]:
    """The body that gets each piece."""
    sizes = [sum(gmsh.model.occ.getMass(dimension, piece) for piece in own) for own in bodies]
    owners: dict[int, int] = {}
    overlaps = set()
    for k in np.argsort(np.array(sizes, np.float32), kind="stable").tolist():
        for piece in bodies[k]:
            if owners.setdefault(piece, k) != k:
                overlaps |= {k + 1, owners[piece] + 1}
    if overlaps:
        notices.append(
            f"the regions {sorted(overlaps)} overlap, and what two share goes to the smaller one"
        )
    return owners


def _numbered(faces: list[int], named: dict[str, set[int]]) -> list[Group]:
    """Faces are numbered in turn. A name of several faces, or a second name, comes after them."""
    groups = {face: Group(tag, "", [face]) for tag, face in enumerate(faces, 1)}
    others: list[Group] = []
    for name, own in named.items():
        if len(own) == 1 and not groups[face := min(own)].name:
            groups[face] = Group(groups[face].tag, name, [face])
        else:
            others.append(Group(len(faces) + len(others) + 1, name, sorted(own)))
    return [*groups.values(), *others]
