"""The `shapeopt` command."""

import argparse
import ast
import json
import os
import runpy
import sys
from pathlib import Path

from shapeopt import __version__
from shapeopt.environment import needed_for, require_firedrake
from shapeopt.errors import ShapeoptError
from shapeopt.shipped import shipped_folder


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("shapeopt", description="PDE-constrained shape optimisation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("cases", help="list the shipped cases").set_defaults(command=_list_cases)
    run = commands.add_parser("run", help="run a shipped case, or a script")
    run.add_argument("name", help="a name from `shapeopt cases`, or the path of a script")
    run.add_argument("options", nargs=argparse.REMAINDER, help="see `shapeopt run NAME --help`")
    run.set_defaults(command=_run_case)
    mesh = commands.add_parser("mesh", help="tell what is in a mesh file or a CAD part")
    mesh.add_argument("file", help="the mesh or part; its format is told by its content")
    mesh.add_argument(
        "--tags", action="append", default=[], metavar="FILE", help="take the tags from this file"
    )
    mesh.add_argument("--size", type=float, help="the cell size for a CAD part; default: coarse")
    mesh.add_argument(
        "--angle", type=float, help="the fold, in degrees, that parts the faces of an STL file"
    )
    mesh.add_argument("--json", action="store_true", help="print JSON")
    mesh.add_argument("--plot", type=Path, metavar="PICTURE", help="draw the tags to this file")
    mesh.set_defaults(command=_describe_mesh)
    report = commands.add_parser("report", help="write a run's report, one offline HTML page")
    report.add_argument("folder", type=Path, metavar="DIR", help="the run's output folder")
    report.set_defaults(command=_write_report)
    options = parser.parse_args(arguments)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
    try:
        options.command(options)
    except ShapeoptError as error:
        _report(error)
        return 1
    return 0


def _report(error: ShapeoptError) -> None:
    # Only a script starts MPI, and only a script can fail on some ranks alone.
    if "mpi4py.MPI" in sys.modules:
        from shapeopt.aborting import report_last_error

        report_last_error(error)
    elif os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
        print(f"shapeopt: {error}", file=sys.stderr)


def _cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder("cases").glob("[!_]*.py"))}


def _list_cases(_: argparse.Namespace) -> None:
    for name, path in _cases().items():
        description = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
        print(f"{name:20} {description.splitlines()[0]}")
    print(f"\nThe scripts are in {shipped_folder('cases')}: copy one to start your own.")


def _run_case(options: argparse.Namespace) -> None:
    script = _cases().get(options.name, Path(options.name))
    if script.suffix != ".py":
        raise ShapeoptError(
            f"There is no case {options.name!r}. Choose from {', '.join(_cases())}."
        )
    if not script.is_file():
        remedy = f"For the shipped case, give {script.stem}." if script.stem in _cases() else ""
        raise ShapeoptError(
            f"There is no script {options.name!r} (the working folder is {Path.cwd()}). "
            + (remedy or "Check the path.")
        )
    require_firedrake()
    sys.argv = [str(script), *options.options]
    if options.name not in _cases():
        sys.path.insert(0, str(script.parent))
    runpy.run_path(str(script), run_name="__main__")


def _describe_mesh(options: argparse.Namespace) -> None:
    from shapeopt.formats.cad_files import cad_format
    from shapeopt.formats.description import describe, description_lines
    from shapeopt.formats.reading import read_checked
    from shapeopt.formats.source import existing_file

    tags = [existing_file(file) for file in options.tags]
    path, given = existing_file(options.file), {"size": options.size, "angle": options.angle}
    numbers, size = {name: value for name, value in given.items() if value is not None}, None
    if file_format := cad_format(path):
        from shapeopt.meshing.part import mesh_part

        if tags:
            raise ShapeoptError(f"{path} is a CAD part, whose tags are its faces. Omit --tags.")
        mesh, size = mesh_part(path, file_format, numbers, preview=True)
    elif numbers:
        raise ShapeoptError(f"{path} is not a CAD part. Omit --{' and --'.join(numbers)}.")
    else:
        file_format, mesh = read_checked(path, tags)
    if options.plot:
        with needed_for("--plot"):
            from shapeopt.formats.drawing import draw_tags

        draw_tags(mesh, options.plot, numbered=size is not None)
    facts = describe(file_format, mesh)
    if size is not None:
        facts["size"] = size
    print(json.dumps(facts, indent=2) if options.json else "\n".join(description_lines(facts)))


def _write_report(options: argparse.Namespace) -> None:
    from shapeopt.output.report import write_report

    print(f"The report is {write_report(options.folder)}")
