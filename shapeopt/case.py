"""The command line that case scripts share."""

import argparse
import re
import sys
from collections.abc import Callable
from itertools import count
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal

from firedrake import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from shapeopt.aborting import report_last_error
from shapeopt.design.names import design_named
from shapeopt.design.spaces import Design
from shapeopt.errors import ShapeoptError
from shapeopt.formats.cad_files import cad_format
from shapeopt.formats.source import existing_file
from shapeopt.mesh.files import generate_mesh, read_mesh
from shapeopt.output.folder import earlier_files
from shapeopt.output.report import write_report
from shapeopt.parallel import from_root, on_root
from shapeopt.preconditioners.bpx import BPX
from shapeopt.reduced.discrete import Build, GivenMeshes
from shapeopt.run.api import optimize
from shapeopt.run.endings import INTERRUPTED
from shapeopt.run.gain import check_gain
from shapeopt.run.refinement import CoarseStart, Refinement
from shapeopt.run.result import Result
from shapeopt.run.settings import METHODS

if TYPE_CHECKING:
    from _typeshed import SupportsWrite

_Hook = Callable[[type[BaseException], BaseException, TracebackType | None], object]
# How much larger the cells of a `--quick` run are.
_QUICK = 2.5


class Case(argparse.ArgumentParser):
    """An argument parser with the shared options. Add the case's own, then call `parse`."""

    def __init__(self, description: str | None = None) -> None:
        super().__init__(
            description=description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        add = self.add_argument_group("shared options").add_argument
        add("--output", type=Path, metavar="DIR", help="default: a new folder under out/")
        add("--resume", action="store_true", help="go on from the folder's last checkpoint")
        add("--overwrite", action="store_true", help="replace an earlier run in the folder")
        add("--quick", action="store_true", help="use a coarse mesh")
        add("--mesh", type=Path, metavar="FILE", help="use this mesh or CAD part instead")
        add("--size", type=float, help="the cell size of the case's own mesh, or of a CAD part")
        add("--method", choices=list(METHODS), help="the optimiser")
        add("--order", type=_order, help="the order of BPX: a number, or auto")
        add(
            "--design",
            type=_design,
            help="such as normal, bezier:12, bspline:16, legendre:8 or ffd:8x8",
        )
        add("--refine", type=int, metavar="LEVELS", help="refine this often within the run")
        add("--coarse-start", action="store_true", help="do most steps on coarser meshes")
        add(
            "--change-topology",
            action=argparse.BooleanOptionalAction,
            help="let holes open, merge and close",
        )
        add("--rtol", type=float, help="the gradient norm to reach, relative to the first")
        add("--check-gain", action="store_true", help="solve both ends again on finer meshes")
        add("--max-iterations", type=int, metavar="N", help="stop after this many iterations")

    def parse(self) -> argparse.Namespace:
        """Read the command line. From now on, a `ShapeoptError` is shown without a traceback."""
        # PETSc has read the command line too, and would warn at exit that it had no use for these.
        # This comes first, since --help and a bad option exit while parsing.
        for word in sys.argv[1:]:
            if re.fullmatch("--.+|-[A-Za-z]", word):
                PETSc.Options().delValue(word)
        self.options = options = self.parse_args()
        if options.coarse_start and options.refine is not None:
            self.error("give --refine or --coarse-start, not both")
        sys.excepthook = _reporter(sys.excepthook)
        if options.output is None:
            options.output = from_root(MPI.COMM_WORLD, self._default_folder)
        return options

    def _default_folder(self) -> Path:
        """The first of out/NAME, out/NAME-2, ... that is unused, or else the last used one."""
        last = first = Path("out") / Path(sys.argv[0]).stem
        for number in count(2):
            folder = first if number == 2 else first.with_name(f"{first.name}-{number - 1}")
            if not (earlier_files(folder) or any(map(earlier_files, folder.glob("*/")))):
                break
            last = folder
        return last if self.options.resume or self.options.overwrite else folder

    def mesh(
        self, recipe: str, size: float, *, periodic: bool = False, **numbers: float
    ) -> MeshGeometry:
        """The mesh in `--mesh`, or else the recipe's at `size`, `--size` or the `--quick` size.

        Either may be a CAD part, which is meshed at that size.
        """
        given = self.options.mesh
        if given is None:
            return generate_mesh(recipe, size=self.size(size), periodic=periodic, **numbers)
        if from_root(MPI.COMM_WORLD, lambda: cad_format(existing_file(given))):
            return generate_mesh(given, size=self.size(size), periodic=periodic)
        return read_mesh(given, periodic=periodic)

    def size(self, default: float) -> float:
        """The cell size: `--size`, or else the default, enlarged by `--quick`."""
        size = self.options.size
        if size is not None and not size > 0:
            raise ShapeoptError(f"--size is {size}. Give a positive length.")
        return size or default * (_QUICK if self.options.quick else 1)

    def optimize(
        self, build: Build, mesh: GivenMeshes, *, part: str = "", **defaults: Any
    ) -> Result:
        """`optimize`, with the command line's choices over `defaults`.

        A case with several runs gives each a `part`, the name of its folder within the output.
        """
        options = self.options
        names = ("method", "design", "rtol", "max_iterations", "change_topology")
        chosen = {name: getattr(options, name) for name in names}
        chosen["preconditioner"] = None if options.order is None else BPX(options.order)
        if options.refine is not None:
            chosen["refine"] = Refinement(options.refine)
        if options.coarse_start:
            chosen["refine"] = CoarseStart()
        arguments = defaults | {name: value for name, value in chosen.items() if value is not None}
        output = options.output / part
        result = optimize(
            build,
            mesh,
            output=output,
            resume=options.resume,
            overwrite=options.overwrite,
            **arguments,
        )
        if options.check_gain and not result.reason.startswith(INTERRUPTED):
            self.say(str(check_gain(build, mesh, result, output=output)))
        on_root(MPI.COMM_WORLD, lambda: write_report(output))
        if not arguments.get("quiet"):
            self.say(f"Results are in {output}")
        if result.reason.startswith(INTERRUPTED):
            sys.exit(130 if "SIGINT" in result.reason else 143)
        return result

    def say(self, message: str) -> None:
        """Print once, however many ranks there are."""
        if MPI.COMM_WORLD.rank == 0:
            print(message, flush=True)

    def _print_message(self, message: str, file: "SupportsWrite[str] | None" = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)


def _order(text: str) -> float | Literal["auto"]:
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no order. Give a number, or auto.") from None


def _design(text: str) -> Design:
    try:
        return design_named(text)
    except ShapeoptError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _reporter(other: _Hook) -> _Hook:
    def report(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if not isinstance(error, ShapeoptError):
            other(kind, error, trace)
        else:
            report_last_error(error)

    return report
