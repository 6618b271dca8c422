"""Prints a Python that has the active Firedrake and all of requirements.txt, or exits with 1 if
there is no suitable Firedrake, and with 3 if there is one that could not be completed.

The active environment is never changed: what it lacks goes into a small one layered over it.
"""

import fcntl
import hashlib
import importlib.metadata
import re
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
GMSH_LIBRARIES = ["libglu1-mesa", "libgl1", "libxcursor1", "libxft2", "libxinerama1"]


def say(message: str) -> None:
    print(f"shapeopt: {message}", file=sys.stderr)


def installed(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return ""


def release(version: str) -> "list[int]":
    return [int(part) for part in re.findall(r"\d+", version)[:2]]


def layered_python(cache: Path, missing: "list[str]") -> Path:
    key = hashlib.sha256(repr((sys.prefix, sys.version, missing)).encode()).hexdigest()[:12]
    folder = cache / f"layer-{key}"
    python = folder / "bin" / "python"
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
    wanted = (HERE / "requirements.txt").read_text().split()
    missing = [f"{name}=={pins[name]}" for name in wanted if not installed(name)]
    try:
        print(layered_python(Path(sys.argv[1]), missing) if missing else sys.executable)
    except (OSError, subprocess.CalledProcessError) as error:
        say(f"could not add to the active Firedrake: {error}")
        say("mend that and run this again, or deactivate it to have a stack built.")
        return 3
    return 0


if __name__ == "__main__":
    sys.exit(main())
