"""Giving a mesh the tags that other files hold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.listing import ElementBlock, RawMesh, top_dimension
from shapeopt.formats.shapes import SHAPES
from shapeopt.formats.source import EXPORT_AGAIN
from shapeopt.geometry.index_rows import find_rows
from shapeopt.geometry.trees import search_tree


def tagged_dimensions(blocks: Sequence[ElementBlock]) -> set[int]:
    return {block.dimension for block in blocks if block.groups and len(block.nodes)}


def fitted(tags: RawMesh, mesh: RawMesh, source: str) -> RawMesh:
    """The tagged cells and facets of the file `source`, on the nodes of `mesh`."""
    top = top_dimension(mesh.blocks)
    if top_dimension(tags.blocks) > top:
        raise _other_mesh(source, "it has cells of a higher dimension")
    blocks = [b for b in tags.blocks if b.groups and len(b.nodes) and b.dimension >= top - 1]
    if not blocks:
        raise ShapeoptError(
            f"{source} has no tags on cells or facets{''.join(f' ({n})' for n in tags.notices)}. "
            "Give the file that has them as `tags`."
        )
    # Only corners count, so the two files may differ in their order of approximation.
    blocks = [replace(block, nodes=_corners(block)) for block in blocks]
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    matches = _matching_nodes(used, tags, mesh, source)
    blocks = [replace(b, nodes=matches[np.searchsorted(used, b.nodes)]) for b in blocks]
    for block in (block for block in blocks if block.dimension == top):
        alike = [_corners(own) for own in mesh.blocks if own.kind == block.kind]
        found = find_rows(block.nodes, np.concatenate([block.nodes[:0], *alike])) >= 0
        if not found.all():
            number = block.numbers[found.argmin()]
            raise _other_mesh(source, f"its element {number} is no cell of the mesh")
    notices = [f"in {source}, {notice}" for notice in tags.notices]
    return RawMesh(mesh.points, mesh.node_numbers, blocks, tags.names, notices=notices)


def with_tags(mesh: RawMesh, files: Sequence[RawMesh]) -> RawMesh:
    """Boundaries in the `fitted` files replace those of the mesh, and so do regions."""
    top = top_dimension(mesh.blocks)
    given = tagged_dimensions([block for file in files for block in file.blocks])
    blocks = [replace(b, groups=()) if b.dimension in given else b for b in mesh.blocks]
    names = [name for name in mesh.names if name[0] not in given]
    # Cells that are listed again come last, which keeps the order of the mesh's own.
    after = 1 + max(int(block.numbers.max(initial=0)) for block in mesh.blocks)
    for file in files:
        own = tagged_dimensions(file.blocks)
        names += [name for name in file.names if name[0] in own]
        blocks += [
            replace(block, numbers=block.numbers + after) if block.dimension == top else block
            for block in file.blocks
        ]
    return replace(
        mesh,
        blocks=blocks,
        names=names,
        node_sets=() if top - 1 in given else mesh.node_sets,
        notices=[notice for file in (mesh, *files) for notice in file.notices],
    )


def _corners(block: ElementBlock) -> Ints:
    return block.nodes[:, : SHAPES[block.kind].corners] if block.kind in SHAPES else block.nodes


def _matching_nodes(used: Ints, tags: RawMesh, mesh: RawMesh, source: str) -> Ints:
    """The mesh's numbers for the nodes that are called `used` in the file of tags."""
    if not (defined := np.isin(used, tags.node_numbers)).all():
        raise ShapeoptError(
            f"{source} uses node {used[defined.argmin()]}, which is not defined. {EXPORT_AGAIN}"
        )
    order = np.argsort(tags.node_numbers)
    places = order[np.searchsorted(tags.node_numbers, used, sorter=order)]
    own, known = (np.pad(p, ((0, 0), (0, 3 - p.shape[1]))) for p in (tags.points, mesh.points))
    if np.array_equal(own, known, equal_nan=True):
        return mesh.node_numbers[places]
    usable = np.flatnonzero((np.abs(known) < 1e50).all(axis=1))
    if not len(usable) or not (np.abs(own[places]) < 1e50).all():
        raise _other_mesh(source, "some coordinates are not finite")
    gaps, nearest = search_tree(known[usable]).query(own[places], k=2)
    # Single precision may have moved a node, but by much less than the way to the next one.
    close = gaps[:, 0] <= 1e-6 * np.abs(known[usable]).max()
    clear = close & (gaps[:, 0] < 1e-2 * gaps[:, 1])
    if not clear.all():
        bad = clear.argmin()
        count = "several nodes" if close[bad] else "no node"
        raise _other_mesh(source, f"the mesh has {count} at {tags.points[places[bad]].tolist()}")
    return mesh.node_numbers[usable[nearest[:, 0]]]


def _other_mesh(source: str, cause: str) -> ShapeoptError:
    return ShapeoptError(
        f"The tags in {source} do not fit the mesh: {cause}. Export the mesh and its tags "
        "together, with the same points."
    )
