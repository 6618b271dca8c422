"""Which files beside a mesh look as if they held its tags, before any is parsed."""

import os
import re
from pathlib import Path

# The tags of "mesh.xdmf" may be in "mesh_boundaries.xdmf" and so on.
OF_FACETS = ("boundaries", "facets", "facet_region")
OF_CELLS = ("subdomains", "physical_region")

_TELLING_NAME = re.compile(r"facet|bound|subdomain|region|tag|mark|(?<![a-z])[mfc][ft](?![a-z])")
_FACETS = {2: rb"polyline|edge", 3: rb"tri|quad"}
# A folder of results may hold thousands of large files.
_MOST_FILES = 40
_MOST_BYTES = 1 << 24


def named_companions(path: Path, endings: tuple[str, ...]) -> list[Path]:
    """Those that are read without being asked for."""
    others = (path.with_stem(f"{path.stem}_{ending}") for ending in endings)
    return [other for other in others if other.is_file()]


def possible_companions(path: Path, dimension: int) -> list[Path]:
    """XDMF and VTU files with a telling name, and XDMF files with a grid of facets."""
    others = [
        other
        for other in sorted(path.parent.glob("[!.]*"))
        if other.suffix.lower() in (".xdmf", ".xmf", ".vtu")
        and other.name != path.name
        and other.is_file()
        and os.access(other, os.R_OK)
    ]
    telling = [other for other in others if _TELLING_NAME.search(other.stem.lower())]
    rest = sorted(other for other in set(others) - set(telling) if other.suffix.lower() != ".vtu")
    return telling[:_MOST_FILES] + [o for o in rest[:_MOST_FILES] if _has_facets(o, dimension)]


def _has_facets(path: Path, dimension: int) -> bool:
    with path.open("rb") as file:
        head = file.read(_MOST_BYTES)
    return bool(re.search(rb"""<Topology[^>]*Type=["'](?i:%b)""" % _FACETS[dimension], head))
