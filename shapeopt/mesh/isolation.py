"""Running a mesher in a child process, where its crashes, hangs, leaks and global state stay."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from shapeopt.errors import ShapeoptError

T = TypeVar("T")

# The packages are registered without running their __init__, which would start Firedrake and MPI.
_CHILD = """
import pickle, sys, types
package, answer, sys.path[:] = pickle.load(sys.stdin.buffer)
for name, folder in [("shapeopt", package), ("shapeopt.mesh", package + "/mesh")]:
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [folder]
from shapeopt.errors import ShapeoptError
function, arguments = pickle.load(sys.stdin.buffer)
try:
    result = function(*arguments)
except ShapeoptError as error:
    result = error
with open(answer, "wb") as file:
    pickle.dump(result, file)
"""


def run_isolated(
    function: Callable[..., T], *arguments: object, task: str, timeout: float | None = None
) -> T:
    """Call a module-level function that needs no Firedrake. `task` starts the error messages."""
    with tempfile.TemporaryDirectory(prefix="shapeopt-") as folder:
        answer = Path(folder) / "answer"
        setup = (str(Path(__file__).parents[1]), str(answer), sys.path)
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-c", _CHILD],
                input=pickle.dumps(setup) + pickle.dumps((function, arguments)),
                capture_output=True,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired as error:
            raise ShapeoptError(
                f"{task} did not finish in {timeout:.0f} s. Check that the boundary does not "
                "cross itself, and that the mesh sizes are sensible."
            ) from error
        if child.returncode or not answer.exists():
            output = child.stderr.decode(errors="replace").strip()[-1500:]
            raise ShapeoptError(
                f"{task} ended early with status {child.returncode}. Check that the boundary does "
                f"not cross itself, and that no script calls Exit.\n{output}".strip()
            )
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, ShapeoptError):
        raise result
    return result
