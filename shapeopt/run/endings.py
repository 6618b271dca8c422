"""Why a run ended, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from shapeopt.design.contacts import Contact
from shapeopt.errors import place_in_words

INTERRUPTED = "interrupted by"
_MOST_NAMED = 4
_WISHES = {"wall": "to pinch off", "gap": "to close", "corner": "a corner that no cells can fill"}


@dataclass(frozen=True)
class Ending:
    converged: bool
    reason: str


def success(cause: str, contacts: Sequence[Contact], lost_slope: bool) -> Ending:
    warning = "but a Taped program's gradient was off at the start, so test it with check_gradient"
    return Ending(True, "; ".join(filter(None, [cause, in_words(contacts), warning * lost_slope])))


def too_coarse(estimate: float | None, tolerance: float) -> Ending:
    error = "unknown" if estimate is None else f"{estimate:.2g}"
    return Ending(
        False,
        f"the cost's estimated error is {error} on the finest mesh allowed, against a tolerance of "
        f"{tolerance:g}. Raise levels or max_vertices",
    )


def nothing_left(resolution: float) -> str:
    return f"what is left to gain is below the {resolution:.2g} that this mesh can tell"


@dataclass(frozen=True)
class Failure:
    cause: str
    remedy: str

    def ending(self, unmet: str, remesh_failure: str, contacts: Sequence[Contact]) -> Ending:
        parts = [self.cause, remesh_failure, in_words(contacts)]
        parts.append(unmet and f"these could not be met: {unmet}")
        return Ending(False, f"{'; '.join(filter(None, parts))}. {self.remedy}")


def out_of_iterations(limit: int) -> Failure:
    return Failure(f"the limit of {limit} iterations was reached", "Raise max_iterations to go on")


def infeasible() -> Failure:
    return Failure(
        "no step brings the constraints closer",
        "Check that they can hold together, loosen one, or start from a design that meets them",
    )


def blocked(obstacle: str, may_remesh: bool) -> Failure:
    remedy = "Fix or limit the design there, or use smaller cells"
    return Failure(
        f"no further step is possible: {obstacle}",
        remedy if may_remesh else f"{remedy}, or remesh=True",
    )


def no_descent(cause: str) -> Failure:
    return Failure(
        f"no further step is possible: {cause}",
        "Test the gradient with check_gradient; if that gives 2, raise rtol or solve the states "
        "more exactly",
    )


def wrong_gradient() -> Failure:
    return Failure(
        "the gradient is small, but the cost keeps changing in a way that it does not explain",
        "Test it with check_gradient, and look for a missing term or a jump in the cost",
    )


def no_gradient() -> Failure:
    return Failure(
        "the cost's gradient is exactly zero, so the cost may not see the shape",
        "Compute it on the mesh that `build` is given, and test it with check_gradient",
    )


def stale(name: str, seen: float, rebuilt: float) -> Failure:
    return Failure(
        f"{name} is {seen:.7g} in this run, but {rebuilt:.7g} when `build` is called on the last "
        "shape, so something in it does not follow the shape",
        "Write data that depend on position as expressions, not as interpolated Functions, and "
        "compute constants of the first shape outside `build`",
    )


def in_words(contacts: Sequence[Contact]) -> str:
    """Where the shape is held, or "" if nowhere."""
    parts = []
    for kind, wish in _WISHES.items():
        places = [place_in_words(c.position, c.width) for c in contacts if c.kind == kind]
        if more := places[_MOST_NAMED:]:
            places[_MOST_NAMED:] = [f"{len(more)} more"]
        parts += [f"where it wants {wish}, at {', '.join(places)}"] if places else []
    return f"the shape is held {', and '.join(parts)}" if parts else ""
