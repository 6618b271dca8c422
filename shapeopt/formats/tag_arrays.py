"""Which of the arrays on a file's elements holds their tags, in formats that do not say."""

from collections.abc import Mapping

from shapeopt.formats.legend import Legend

# In lower case, and in order of preference.
_USUAL = (
    *("tags", "gmsh:physical", "medit:ref", "su2:tag", "cellentityids", "name_to_read"),
    *("boundaries", "subdomains", "facet_tags", "cell_tags", "materialids", "markers", "region"),
)
_OTHER_USES = ("vtk", "gmsh:", "global", "original", "partition", "rank", "owner")
# DOLFIN marks elements that have no tag with the largest unsigned number.
_NO_TAG = (-1, 2**32 - 1)


def choose_tag_array(is_integer: Mapping[str, bool], notices: list[str]) -> str | None:
    """One with a usual name, or else the only integer array. The keys are the arrays' names."""
    by_lower = {name.lower(): name for name in is_integer}
    for usual in _USUAL:
        if usual in by_lower:
            return by_lower[usual]
    names = [n for n in is_integer if is_integer[n] and not n.lower().startswith(_OTHER_USES)]
    if len(names) > 1:
        notices.append(
            f"any of the arrays {names} might hold the tags, so none is read; call the right one "
            "'tags'"
        )
    return names[0] if len(names) == 1 else None


def groups_of(value: int, dimension: int, top: int, legend: Legend) -> tuple[int, ...]:
    """A facet with 0 has no tag: some programs list every facet of the mesh, most with 0."""
    untagged = value in _NO_TAG or (value == 0 and dimension < top)
    return legend.meanings.get((dimension, value), () if untagged else (value,))
