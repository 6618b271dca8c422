"""The tags and names of a file's groups, made fit for Firedrake."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.listing import Name, NodeSet
from shapeopt.formats.shapes import GAP, distinct
from shapeopt.geometry.index_rows import find_rows

TAGS = range(2**31)


@dataclass
class Groups:
    """The members of the groups of one dimension, their names, and what the user should know."""

    members: dict[int, Ints]
    names: dict[str, int]
    notices: list[str]


def unused_tag(taken: Iterable[int]) -> int:
    used = set(taken)
    return next(tag for tag in count(1) if tag not in used)


def named_groups(
    members: dict[int, Ints], listed: Sequence[Name], dimension: int, source: str
) -> Groups:
    members, moved, notices = dict(members), {}, []
    for tag in [tag for tag in members if tag not in TAGS]:
        moved[tag] = unused_tag(members)
        members[moved[tag]] = members.pop(tag)
        notices.append(f"tag {tag} is out of range, and has become tag {moved[tag]}")
    names: dict[str, int] = {}
    for group_dimension, listed_tag, name in listed:
        tag = moved.get(listed_tag, listed_tag)
        applies = name and group_dimension == dimension and tag in members
        if applies and names.setdefault(name, tag) != tag:
            raise ShapeoptError(
                f"{source}: groups {names[name]} and {tag} are both called {name!r}. Rename one, "
                "or merge them."
            )
    return Groups(members, names, notices)


def add_node_sets(
    boundaries: Groups, sets: Sequence[tuple[NodeSet, Ints]], exterior: Ints, regions: Groups
) -> None:
    """Make a boundary of each set, given with its vertices, that lies on the exterior facets."""
    on_boundary = distinct(exterior)
    wishes = [node_set.tag for node_set, _ in sets if node_set.tag is not None]
    made, skipped = [], []
    for node_set, vertices in sets:
        facets = exterior[np.isin(exterior, np.append(vertices, GAP)).all(axis=1)]
        name, tag = node_set.name, node_set.tag
        label = repr(name or tag)
        if not len(facets) or not np.isin(vertices, on_boundary).all():
            skipped.append(label)
            continue
        namesake = boundaries.names.get(name) if name else tag
        if namesake in boundaries.members:
            known = boundaries.members[namesake]
            if len(known) == len(facets) and (find_rows(facets, known) >= 0).all():
                continue
            name = f"{name} (nodes)" if name else ""
        if tag is None or tag not in TAGS or tag in boundaries.members:
            tag = unused_tag([*boundaries.members, *regions.members, *wishes])
        boundaries.members[tag] = facets
        if name:
            boundaries.names[name] = tag
        made.append(f"{label} (tag {tag})")
    if made:
        boundaries.notices.append(
            f"the node sets {', '.join(made)} have become boundaries, each of the exterior facets "
            "that have all their corners in the set"
        )
    if skipped:
        boundaries.notices.append(
            f"the node sets {', '.join(skipped)} are not pieces of the boundary, and are left out"
        )
