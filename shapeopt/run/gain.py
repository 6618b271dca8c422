"""How much of a run's gain is real: both of its ends, solved on finer meshes of their own."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path

from pyadjoint import stop_annotating

from shapeopt.design.shape import Shape
from shapeopt.errors import ShapeoptError
from shapeopt.mesh.sampling import carry_over
from shapeopt.output.folder import add_to_summary
from shapeopt.parallel import on_root
from shapeopt.reduced.discrete import Build, DiscreteProblem, GivenMeshes, private_copies
from shapeopt.run.new_meshes import geometries_of, refined, remade, with_design_mesh
from shapeopt.run.result import Result


@dataclass(frozen=True)
class Comparison:
    """One number on the first and the last design: in the run, and on the finer meshes."""

    first: float
    last: float
    finer_first: float
    finer_last: float


@dataclass(frozen=True)
class Gain:
    """What `check_gain` found. Print it for a table.

    Attributes:
        vertices: Those of the four meshes.
        remeshed: Whether the finer meshes are new ones, and not only the run's with split cells.
    """

    cost: Comparison
    constraints: dict[str, Comparison]
    vertices: Comparison
    remeshed: bool

    @property
    def share(self) -> float:
        """The fall in the cost on the finer meshes, over that in the run. NaN if that is none."""
        claimed = self.cost.first - self.cost.last
        return (self.cost.finer_first - self.cost.finer_last) / (claimed or float("nan"))

    def __str__(self) -> str:
        rows = [("vertices", self.vertices), ("cost", self.cost), *self.constraints.items()]
        width = max(len(name) for name, _ in rows)
        titles = ("first", "last", "finer, first", "finer, last")
        lines = [" " * width + "".join(f"{title:>14}" for title in titles)]
        for name, row in rows:
            lines.append(f"{name:{width}}" + "".join(f"{x:14.7g}" for x in asdict(row).values()))
        return "\n".join([*lines, f"The finer meshes show {self.share:.1%} of the gain."])


def check_gain(
    build: Build,
    mesh: GivenMeshes,
    result: Result,
    *,
    output: str | os.PathLike[str] | None = None,
) -> Gain:
    """Solve the first and the last design on meshes with cells of half the last one's size.

    An optimiser also fits the shape to its cells' errors, which another mesh does not share.

    Args:
        build: As it was given to `optimize`.
        mesh: As it was given to `optimize`.
        result: What that call returned.
        output: The run's folder, whose summary and next report then hold the answer.
    """
    if not isinstance(result, Result):
        raise ShapeoptError(f"`result` is {result!r}. Give what `optimize` returned.")
    first, last = result.history[0], result.history[-1]
    with stop_annotating():
        start = DiscreteProblem(build, private_copies(mesh))
        geometries = geometries_of(start, None)
        # After a coarse start, the levels lead up to the given mesh and not beyond it.
        refinements = last.level if first.vertices == start.vertices else 0
        finer: list[list[float]] = []
        for discrete, splits in (
            (start, refinements + 1),
            (DiscreteProblem(build, result.mesh), 1),
        ):
            for _ in range(splits):
                discrete = DiscreteProblem(build, refined(discrete, None, geometries, False))
            shape = discrete.control(remesh=True)
            if remeshed := isinstance(shape, Shape) and shape.floor.renewable:
                assert isinstance(shape, Shape)
                discrete = DiscreteProblem(
                    build, with_design_mesh(discrete, remade(discrete, shape, None, None)[0])
                )
            if finer and discrete.problem.control is not None:
                carry_over(result.problem.control, discrete.problem.control)
            finer.append([discrete.vertices, *discrete.solved_values().tolist()])
    (start_vertices, *start_values), (end_vertices, *end_values) = finer
    names = list(last.constraints)
    runs = [(r.cost, *r.constraints.values()) for r in (first, last)]
    cost, *rows = (Comparison(*row) for row in zip(*runs, start_values, end_values, strict=True))
    vertices = Comparison(first.vertices, last.vertices, start_vertices, end_vertices)
    gain = Gain(cost, dict(zip(names, rows, strict=True)), vertices, remeshed)
    if output is not None:
        on_root(start.mesh.comm, lambda: add_to_summary(Path(output), {"gain": asdict(gain)}))
    return gain
