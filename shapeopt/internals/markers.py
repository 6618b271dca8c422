"""Firedrake's list of the facet tags that a form or a condition may name."""

import firedrake as fd
import numpy as np


def allow_markers(mesh: fd.MeshGeometry, numbers: list[int]) -> None:
    """Let these tags be named, though no facet has them."""
    for facets in (mesh.exterior_facets, mesh.interior_facets):
        facets.unique_markers = np.union1d(facets.unique_markers, numbers).astype(int)
