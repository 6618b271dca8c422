"""Meshing a Gmsh script (.geo) with chosen values of its constants."""

import math
import re
from numbers import Real
from pathlib import Path

from shapeopt.environment import needed_for
from shapeopt.errors import ShapeoptError
from shapeopt.formats.raw_mesh import CleanMesh
from shapeopt.meshing.gmsh_session import current_mesh, gmsh_session
from shapeopt.meshing.isolation import run_isolated

with needed_for("Making a mesh"):
    import gmsh

_STRING_OR_COMMENT = re.compile(r'("[^"]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INNERMOST_BRACKETS = re.compile(r"\{[^{}]*\}|\([^()]*\)")


def mesh_recipe(path: Path, parameters: dict[str, float]) -> CleanMesh:
    """Mesh the script, with `parameters` in place of its `DefineConstant` numbers.

    A script is a program that can run shell commands: mesh only those that you trust.
    """
    known = recipe_parameters(path)
    for name, value in parameters.items():
        if name not in known:
            remedy = f"Use one of: {', '.join(known)}." if known else "Add it with DefineConstant."
            raise ShapeoptError(f"{path} has no parameter {name!r}. {remedy}")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ShapeoptError(f"{path}: parameter {name!r} is {value!r}. Give a finite number.")
    numbers = {name: float(value) for name, value in parameters.items()}
    # A script's variables, macros and options are global in Gmsh, and outlive its model.
    return run_isolated(_mesh, path, numbers, task=f"Meshing {path}")


def recipe_parameters(path: Path) -> list[str]:
    """The names in the `DefineConstant` lists of the script and of the scripts that it includes."""
    names: set[str] = set()
    scripts = [path.resolve()]
    for script in scripts:
        try:
            text = script.read_text(encoding="utf-8", errors="replace")
        except OSError as error:
            raise ShapeoptError(
                f"Cannot read {script}: {error.strerror}. Check the path."
            ) from error
        text = _STRING_OR_COMMENT.sub(lambda match: match[1] or " ", text)
        included = {(script.parent / n).resolve() for n in re.findall(r'Include\s*"(.*?)"', text)}
        scripts += [other for other in included if other not in scripts and other.is_file()]
        text = _STRING_OR_COMMENT.sub("", text)
        for entries in re.findall(r"\bDefineConstant\s*\[([^;]*)\]\s*;", text):
            while _INNERMOST_BRACKETS.search(entries):
                entries = _INNERMOST_BRACKETS.sub("", entries)
            names.update(re.findall(r"(?:^|,)\s*([A-Za-z_]\w*)\s*(?==|,|$)", entries))
    return sorted(names)


def _mesh(path: Path, parameters: dict[str, float]) -> CleanMesh:
    with gmsh_session(source=str(path)):
        for name, value in parameters.items():
            gmsh.parser.setNumber(name, [value])
        gmsh.merge(str(path))
        # A script may have meshed itself, and refined the result.
        dimension = max(gmsh.model.getDimension(), 1)
        if not len(gmsh.model.mesh.getElementTypes(dimension)):
            gmsh.model.mesh.generate(dimension)
        return current_mesh(str(path))
