"""Prints a Python that has the active Firedrake and all of requirements.txt, or exits with 1.

The active environment is never changed: what it lacks goes into a small one layered over it.
"""

import hashlib
import importlib.metadata
import re
import site
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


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
    if not (folder / "ready").exists():
        say(f"using the active Firedrake, and adding {', '.join(missing)} in {folder}")
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
        active = site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)
        packages = next(folder.glob("lib/python*/site-packages"))
        (packages / "active.pth").write_text(
            "".join(f"import site; site.addsitedir({path!r})\n" for path in active)
        )
        pip = [sys.executable, "-m", "pip", "--python", str(python), "install", "--quiet"]
        subprocess.run([*pip, *missing], check=True, stdout=sys.stderr)
        (folder / "ready").touch()
    return python


def main() -> int:
    active = installed("firedrake")
    if not active:
        return 1
    pins = dict(line.split("==") for line in (HERE / "versions.txt").read_text().split())
    if release(active) < release(pins["firedrake"]) or sys.version_info[:2] < (3, 11):
        say(
            f"the active Firedrake {active} is not used: it needs to be {pins['firedrake']} or later"
        )
        return 1
    wanted = (HERE / "requirements.txt").read_text().split()
    missing = [f"{name}=={pins[name]}" for name in wanted if not installed(name)]
    print(layered_python(Path(sys.argv[1]), missing) if missing else sys.executable)
    return 0


if __name__ == "__main__":
    sys.exit(main())
