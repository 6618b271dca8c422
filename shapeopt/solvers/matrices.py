"""Operations on distributed PETSc matrices."""

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from shapeopt.arrays import Floats, Ints
from shapeopt.internals.solvers import real_entry, real_row
from shapeopt.parallel import anywhere, largest, offsets


def local_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows as a SciPy matrix, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def from_local_rows(
    rows: sp.sparray, comm: MPI.Comm | PETSc.Comm, block_size: int = 1
) -> PETSc.Mat:
    """The square matrix whose rows on this rank are those of a SciPy matrix."""
    rows = sp.csr_array(rows)
    rows.sum_duplicates()
    arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), block_size, csr=arrays, comm=comm)


def summed_rows(part: sp.csr_array, numbers: Ints, owned: int, comm: MPI.Comm) -> sp.csr_array:
    """The owned rows of the sum of all ranks' parts.

    `numbers` are the global numbers of a part's rows, of which the first `owned` are this rank's.
    """
    if comm.size == 1:
        return part
    starts, halo = offsets(comm, owned), sp.csr_array(part[owned:])
    owners = np.searchsorted(starts, numbers[owned:], side="right") - 1
    shares = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
    received = comm.alltoall([(numbers[owned:][share], halo[share]) for share in shares])
    rows = np.concatenate([theirs for theirs, _ in received]) - starts[comm.rank]
    extra = sp.vstack([values for _, values in received]).tocoo()
    shape = owned, part.shape[1]
    return part[:owned] + sp.csr_array((extra.data, (rows[extra.row], extra.col)), shape)


def copy_if_same_pattern(source: PETSc.Mat, target: PETSc.Mat) -> bool:
    """Overwrite the target's entries with the source's, if the two have the same nonzeros."""
    same = all(map(np.array_equal, source.getValuesCSR()[:2], target.getValuesCSR()[:2]))
    if anywhere(source.comm.tompi4py(), not same):
        return False
    source.copy(target, PETSc.Mat.Structure.SAME)
    return True


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix itself if it is plain sparse, and else such a copy."""
    plain = matrix.getType() in ("seqaij", "mpiaij")
    return matrix if plain else matrix.convert("aij", PETSc.Mat())


def rough_vector(vector: PETSc.Vec) -> PETSc.Vec:
    """Fill it with repeatable values between 1 and 3 that have no pattern."""
    vector.array[:] = np.sin(12.9898 * np.arange(*vector.getOwnershipRange()) ** 1.5) + 2
    return vector


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Compares A v with Aᵀ v row by row, so that rows of small entries count too."""
    probe, direct = matrix.createVecs()
    transposed = direct.duplicate()
    matrix.mult(rough_vector(probe), direct)
    matrix.multTranspose(probe, transposed)
    scale = np.abs(matrix.getDiagonal().array) + np.abs(direct.array)
    scale = np.maximum(scale, 1e-4 * scale.mean()) if len(scale) else scale
    errors = np.abs(direct.array - transposed.array) - 1e-10 * scale
    return largest(matrix.comm.tompi4py(), errors) <= 0


def pinned(matrix: PETSc.Mat, nullspace: list[PETSc.Vec]) -> PETSc.Mat:
    """A regular copy of a singular matrix, with one stiffened unknown for each null vector.

    For a consistent right-hand side it gives a solution of the singular system. All rounding
    errors gather at those unknowns, so they are taken from the largest rows.
    """
    comm = matrix.comm.tompi4py()
    basis = np.column_stack([vector.array_r for vector in nullspace])
    diagonal = matrix.getDiagonal()
    size = diagonal.norm(PETSc.NormType.NORM_INFINITY)
    weights = abs(local_rows(matrix)).sum(axis=1)
    for _ in nullspace:
        lengths = weights * np.linalg.norm(basis, axis=1)
        best = int(np.argmax(lengths)) if len(lengths) else -1
        offers = comm.allgather((lengths[best], basis[best]) if best >= 0 else (0.0, None))
        owner = int(np.argmax([length for length, _ in offers]))
        if comm.rank == owner:
            diagonal.array[best] += diagonal.array[best] or size
        direction = offers[owner][1] / np.linalg.norm(offers[owner][1])
        basis = basis - np.outer(basis @ direction, direction)
    result = matrix.copy()
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    result.setDiagonal(diagonal)
    return result


def _has_real_blocks(matrix: PETSc.Mat) -> bool:
    if matrix.getType() != "nest":
        return matrix.getType() == "python"
    blocks = [matrix.getNestSubMatrix(i, j) for i, j in np.ndindex(matrix.getNestSize())]
    return any(block and block.getType() == "python" for block in blocks)


def monolithic(nest: PETSc.Mat) -> PETSc.Mat:
    """One sparse matrix from a nested one, whose `Real` blocks are known only by their action."""
    if not _has_real_blocks(nest):
        return as_aij(nest)
    if nest.getType() == "python":
        # A state in R alone has a single entry, and no nest around it.
        entry = real_entry(nest)
        return from_local_rows(entry[: nest.getLocalSize()[0]], nest.comm)
    comm = nest.comm.tompi4py()
    fields = [index_set.indices for index_set in nest.getNestISs()[0]]
    counts = np.array(comm.allgather([len(field) for field in fields]))
    starts = np.cumsum(counts.ravel()).reshape(counts.shape) - counts
    first, last = nest.getOwnershipRange()

    def numbers(field: int, indices: Ints) -> Ints:
        ends = np.cumsum(counts[:, field])
        ranks = np.searchsorted(ends, indices, side="right")
        return starts[ranks, field] + indices - (ends - counts[:, field])[ranks]

    entries: list[tuple[Ints, Ints, Floats]] = [
        (np.arange(first, last),) * 2 + (np.zeros(last - first),)
    ]  # type: ignore[list-item]
    for i, j in np.ndindex(len(fields), len(fields)):
        block = nest.getNestSubMatrix(i, j)
        if not block:
            continue
        if block.getType() != "python":
            rows = local_rows(block.convert("aij", PETSc.Mat())).tocoo()
            entries.append((fields[i][rows.row], numbers(j, rows.col), rows.data))
            continue
        right, left = block.createVecs()
        if right.getSize() == 1:
            right.set(1)
            block.mult(right, left)
            column = numbers(j, np.zeros(len(fields[i]), int))
            entries.append((fields[i], column, left.array.copy()))
        else:
            for columns, values in comm.gather((fields[j], real_row(block))) or []:
                entries.append((np.full(len(columns), fields[i][0]), columns, values))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    shape = (last - first, nest.getSize()[1])
    return from_local_rows(sp.coo_array((values, (rows - first, columns)), shape), nest.comm)
