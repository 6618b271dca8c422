"""A first guess from the span of earlier solutions (Fischer's projection)."""

from collections.abc import Callable, Sequence

from firedrake.petsc import PETSc

# A guess that adds less than this share of itself to the span is rounding error.
_NEW = 1e-9


def best_combination(
    guesses: Sequence[PETSc.Vec],
    multiply: Callable[[PETSc.Vec, PETSc.Vec], None],
    rhs: PETSc.Vec,
    definite: bool,
) -> PETSc.Vec:
    """That of least error in the energy norm if the matrix is definite, or else least residual."""
    result = rhs.duplicate()
    result.zeroEntries()
    pairs: list[tuple[PETSc.Vec, PETSc.Vec, float]] = []
    for guess in guesses:
        vector, image = guess.copy(), rhs.duplicate()
        multiply(vector, image)
        test = vector if definite else image
        whole = abs(test.dot(image))
        for _ in range(2):
            for other, other_image, square in pairs:
                share = test.dot(other_image) / square
                vector.axpy(-share, other)
                image.axpy(-share, other_image)
        if abs(square := test.dot(image)) > _NEW**2 * whole:
            pairs.append((vector, image, square))
            result.axpy(test.dot(rhs) / square, vector)
    return result
