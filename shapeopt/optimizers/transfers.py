"""The coarse spaces of Chaigne and Désidéri (section 4.3), as columns in the fine parameters."""

from itertools import accumulate

import numpy as np
from scipy.linalg import null_space

from shapeopt.arrays import Floats


def embedded(embeddings: list[Floats]) -> list[Floats]:
    """The Y method: Q = E, by degree elevation or knot insertion (eq. 52)."""
    return list(accumulate(embeddings, np.matmul))


def softest_first(hessian: Floats, equalities: Floats, inverted: bool = False) -> Floats:
    """The eigenvectors within the equalities' kernel (remark 7), by rising size of eigenvalue.

    `inverted` says that the Hessian's inverse is given.
    """
    lengths = np.linalg.norm(equalities, axis=1)
    rows = equalities[lengths > 0] / lengths[lengths > 0, None]
    kernel = null_space(rows) if len(rows) else np.eye(len(hessian))
    if inverted and len(rows):
        pulled = hessian @ rows.T
        hessian = hessian - pulled @ np.linalg.pinv(rows @ pulled) @ pulled.T
    values, vectors = np.linalg.eigh(kernel.T @ (hessian + hessian.T) @ kernel)
    order = np.argsort(-np.abs(values) if inverted else np.abs(values), kind="stable")
    modes = kernel @ vectors[:, order]
    # The permutation depends on the signs, which the eigensolver leaves open.
    leading = np.argmax(np.abs(modes) > 0.1 * np.abs(modes).max(axis=0), axis=0)
    return modes * np.sign(modes[leading, np.arange(len(order))])


def permuted(spaces: list[Floats], modes: Floats) -> list[Floats]:
    """The Z method: Q = Ω ℙ Ωᵀ E, which swaps the stiffest modes for the softest (eq. 53)."""
    return [modes[:, ::-1] @ (modes.T @ space[:, : modes.shape[1]]) for space in spaces]


def eigenspaces(spaces: list[Floats], modes: Floats) -> list[Floats]:
    """The Ω method: as many of the softest modes as the embedded space has room for (eq. 57)."""
    constraints = len(modes) - modes.shape[1]
    return [modes[:, : max(space.shape[1] - constraints, 1)] for space in spaces]
