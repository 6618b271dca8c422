"""Making a smooth field vanish where vertices are held, without a kink beside them."""

import numpy as np

from shapeopt.arrays import Floats, Ints
from shapeopt.geometry.trees import search_tree

_EDGE_SAMPLES = np.linspace(0, 1, 9)[1:-1, None, None]


def fading(queries: Floats, points: Floats, held: Floats, edges: Ints, reach: float) -> Floats:
    """For each query, a matrix that removes what nearby points cannot do. Beyond `reach` it is I.

    `held` has each point's projector onto the directions in which it cannot move.
    """
    identity = np.eye(held.shape[1])
    result = np.tile(identity, (len(queries), 1, 1))
    rounded = np.round(held, 6) + 0.0
    for kind in np.unique(rounded[rounded.any(axis=(1, 2))], axis=0):
        ours = (rounded == kind).all(axis=(1, 2))
        ends = points[edges[ours[edges].all(axis=1)].T]
        between = (ends[0] + _EDGE_SAMPLES * (ends[1] - ends[0])).reshape(-1, points.shape[1])
        distances = search_tree(np.concatenate([points[ours], between])).query(queries)[0]
        nearness = np.maximum(1 - distances / reach, 0) ** 3
        result = (identity - nearness[:, None, None] * held[ours][0]) @ result
    return result
