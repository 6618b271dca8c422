"""`use_active.py CACHE NEEDS` prints a Python that has the active Firedrake, or exits with 1 if
there is no suitable Firedrake, and with 3 if there is one that could not be completed.

NEEDS is "tools" for all of requirements.txt, "packages" for those that shapeopt itself uses, or
"script" for the same if they can be had, and else for none.

The active environment is never changed: what it lacks goes into a small one layered over it.
"""

import fcntl
import hashlib
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
# Only the tests use VTK.
TOOLS = {"build", "hypothesis", "mypy", "pytest", "pytest-xdist", "ruff", "vtk"}
TOOLS |= {"import-linter", "mkdocs", "mkdocstrings-python"}
GMSH_LIBRARIES = ["libglu1-mesa", "libgl1", "libxcursor1", "libxft2", "libxinerama1"]


def say(message: str) -> None:
    print(f"shapeopt: {message}", file=sys.stderr)


def installed(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return ""


def release(version: str, parts: int = 2) -> "list[int]":
    return [int(part) for part in re.findall(r"\d+", version)[:parts]]


def mention_old_packages() -> None:
    """They are not replaced, because Firedrake may have been compiled against them."""
    project = HERE.parent / "pyproject.toml"
    text = project.read_text(encoding="utf-8") if project.exists() else ""
    for name, least in re.findall(r'(?m)^ +"([\w-]+)>=([\d.]+)",$', text):
        if installed(name) and release(installed(name), 3) < release(least, 3):
            say(f"the active {name} {installed(name)} may fail: upgrade it to {least} or later")


def layer_folder(cache: Path, missing: "list[str]") -> Path:
    key = hashlib.sha256(repr((sys.prefix, sys.version, missing)).encode()).hexdigest()[:12]
    return cache / f"layer-{key}"


def layered_python(folder: Path, missing: "list[str]") -> Path:
    python = folder / "bin" / "python"
    if (folder / "ready").exists():  # The cache may be read-only, as on a compute node.
        return python
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "ready").exists():
            say(f"using the active Firedrake, and adding {', '.join(missing)} in {folder}")
            call(sys.executable, HERE / "layer.py", folder)
            call(python, "-m", "pip", "install", "--quiet", *missing)
            make_gmsh_load(python)
            (folder / "ready").touch()
    return python


def python_for_script(folder: Path, missing: "list[str]") -> "str | Path":
    """One short try at a layer. A machine with no network must not wait for it at every start."""
    if (folder / "ready").exists() or not (folder / "failed").exists():
        os.environ.setdefault("PIP_RETRIES", "1")
        try:
            return layered_python(folder, missing)
        except (OSError, subprocess.CalledProcessError) as error:
            say(f"could not add to the active Firedrake: {error}")
            if os.access(folder, os.W_OK):
                (folder / "failed").touch()
    say(f"going on without {', '.join(missing)}. To try again to add them: ./run python -V")
    return sys.executable


def make_gmsh_load(python: Path) -> None:
    """Gmsh's wheel needs graphics libraries, which a server often lacks."""
    load = (python, "-c", "import gmsh")
    if shutil.which("apt-get") and subprocess.run(load, capture_output=True).returncode:
        call(HERE / "apt-install.sh", *GMSH_LIBRARIES)
    call(*load)


def call(*command: "str | Path") -> None:
    subprocess.run(command, check=True, stdout=sys.stderr)


def main() -> int:
    active = installed("firedrake")
    if not active:
        return 1
    pins = dict(line.split("==") for line in (HERE / "versions.txt").read_text().split())
    if release(active) < release(pins["firedrake"]) or sys.version_info[:2] < (3, 11):
        say(
            f"the active Firedrake {active} is not used: it needs to be {pins['firedrake']} or "
            "later, on Python 3.11 or later"
        )
        return 1
    mention_old_packages()
    cache, needs = Path(sys.argv[1]), sys.argv[2]
    absent = [n for n in (HERE / "requirements.txt").read_text().split() if not installed(n)]
    missing = [f"{name}=={pins[name]}" for name in absent]
    # A layer that has the tools too is used by all commands, once it is there.
    if needs != "tools" and not (layer_folder(cache, missing) / "ready").exists():
        missing = [f"{name}=={pins[name]}" for name in absent if name not in TOOLS]
    provide = python_for_script if needs == "script" else layered_python
    try:
        print(provide(layer_folder(cache, missing), missing) if missing else sys.executable)
    except (OSError, subprocess.CalledProcessError) as error:
        say(f"could not add to the active Firedrake: {error}")
        say("mend that and run this again, or deactivate it to have a stack built.")
        return 3
    return 0


if __name__ == "__main__":
    sys.exit(main())
