"""A mesh's boundaries as markers that SU2 can use."""

import re
from collections.abc import Collection
from itertools import chain, count

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.legend import Legend
from shapeopt.geometry.index_rows import (
    facets_of,
    find_rows,
    label_rows,
    overlapping,
    tagged_facets,
)
from shapeopt.geometry.mesh_data import MeshData

# SU2 strips spaces from a marker's name, and the others end a name in its configuration file.
_SEPARATORS = re.compile(r"""[\s(){}\[\]:,;=%"\\]""")


def markers_of(data: MeshData, legend: Legend, target: str, notices: list[str]) -> dict[str, Ints]:
    """The facets of each marker, by its label. Labels that we make up are entered in `legend`."""
    labels = _labels(data, legend, target, notices)
    markers = {labels[tag]: facets for tag, facets in data.facet_groups.items()}
    tagged, positions = tagged_facets(data.facet_groups, data.dimension)

    if sharing := [repr(labels[tag]) for tag in overlapping(positions)]:
        notices.append(
            f"the markers {', '.join(sharing)} overlap, so SU2 will apply several conditions to "
            "some facets; part them with add_tag(..., within=...)"
        )

    facets = facets_of(data.cells, data.dimension)
    numbers = label_rows(facets)
    exterior = facets[np.bincount(numbers)[numbers] == 1]
    if len(bare := exterior[find_rows(exterior, tagged) < 0]):
        label = _unused("untagged", markers)
        markers[label], legend.markers[label] = bare, ()
        notices.append(
            f"SU2 needs a marker on the whole boundary, so the {len(bare)} facets without a tag "
            f"are written as the marker {label!r}; give it a condition, or name them with add_tag"
        )
    return markers


def _labels(data: MeshData, legend: Legend, target: str, notices: list[str]) -> dict[int, str]:
    names = {tag: name for name, tag in data.names.facets.items() if tag in data.facet_groups}
    labels = {tag: str(tag) for tag in data.facet_groups if tag not in names}
    # Names that are fine as they are come first, so that no changed name takes their place.
    for tag, name in sorted(names.items(), key=lambda item: bool(_SEPARATORS.search(item[1]))):
        if not name or not name.isprintable() or name == "SEND_RECEIVE":
            raise ShapeoptError(
                f"Cannot write {target}: {name!r} cannot be the name of an SU2 marker. Rename the "
                "boundary, or choose another format."
            )
        labels[tag] = _unused(_SEPARATORS.sub("_", name), [*labels.values(), "SEND_RECEIVE"])
        if labels[tag] != name:
            legend.markers[labels[tag]] = (tag,)
            notices.append(
                f"SU2 cannot use the name {name!r}, so that marker is written as {labels[tag]!r}"
            )
    return labels


def _unused(label: str, taken: Collection[str]) -> str:
    candidates = chain([label], (f"{label}_{number}" for number in count(2)))
    return next(candidate for candidate in candidates if candidate not in taken)
