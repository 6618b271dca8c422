"""Finding the edges, faces or solids of a Gmsh model that a STEP file names.

Gmsh does not pass these names on, and OpenCASCADE moves, copies and reorders the shapes as it reads
an assembly. So we read copies of the file that hold only some named shapes, and know the shapes
again by their centres and sizes. The names are numbered, and one copy serves each binary digit.
"""

from functools import cache

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.environment import needed_for
from shapeopt.formats.step import StepFile
from shapeopt.geometry.trees import search_tree
from shapeopt.meshing.gmsh_session import gmsh_session
from shapeopt.meshing.occ_import import import_text, tags_of

with needed_for("Making a mesh"):
    import gmsh

# Of the part's extent.
_SAME = 1e-5


def named_entities(step: StepFile, dimension: int, source: str) -> dict[str, list[int]]:
    """The tags in the current model that have each name. A name that is not found has none."""
    named = step.names(dimension)
    if not named:
        return {}
    names, tags, marks = list(named), np.array(tags_of(dimension)), _marks(dimension)
    reach, tree = (
        _SAME * np.ptp(marks, axis=0).max() + _SAME * marks[:, 3].max(),
        search_tree(marks),
    )

    def copies_among(others: Floats) -> Ints:
        near = [k for found in tree.query_ball_point(others, reach) for k in found]
        return np.bincount(np.array(near, np.int64), minlength=len(tags))

    @cache
    def copies_named(*chosen: int) -> Ints:
        kept = {number for k in chosen for number in named[names[k]]}
        with gmsh_session(source=source):
            import_text(step.with_only(dimension, kept), "STEP")
            return copies_among(_marks(dimension))

    digits = (np.arange(1, len(names) + 1)[:, None] >> np.arange(len(names).bit_length())) & 1
    ones = np.column_stack([copies_named(*np.flatnonzero(column)) for column in digits.T])
    copies = copies_among(marks)
    result: dict[str, list[int]] = {name: [] for name in names}
    for k, tag in enumerate(tags.tolist()):
        fitting = ((digits <= ones[k]) & (1 - digits <= copies[k] - ones[k])).all(axis=1)
        for candidate in np.flatnonzero(fitting):
            # Where solids touch, two faces coincide, and their digits add up.
            if copies[k] == 1 or copies_named(candidate)[k]:
                result[names[candidate]].append(tag)
    return result


def _marks(dimension: int) -> Floats:
    """The centre of each entity, and a length that stands for its measure."""
    occ = gmsh.model.occ
    rows = [
        (*occ.getCenterOfMass(dimension, tag), abs(occ.getMass(dimension, tag)) ** (1 / dimension))
        for tag in tags_of(dimension)
    ]
    return np.reshape(rows, (-1, 4))
