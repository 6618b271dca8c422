"""cashocs' own environment. It runs on Debian's legacy FEniCS, which cannot share Firedrake's."""

import os
import subprocess
import sys
from pathlib import Path

VERSION = "2.11.0"
SYSTEM_PACKAGES = [
    f"python3-{name}"
    for name in ("dolfin", "h5py", "matplotlib", "mpi4py", "petsc4py", "scipy", "venv")
]
APT_INSTALL = Path(__file__).parents[2] / "stack" / "apt-install.sh"


def peer_folder() -> Path:
    # Importing Firedrake points that variable into its own environment.
    cache = Path(os.environ.get("XDG_CACHE_HOME") or sys.prefix)
    default = (Path.home() / ".cache" if cache.is_relative_to(sys.prefix) else cache) / "shapeopt"
    return Path(os.environ.get("SHAPEOPT_CACHE") or default) / f"cashocs-{VERSION}"


def peer_variables() -> dict[str, str]:
    """This process's variables, less those that lead to Firedrake's Python, PETSc or caches."""
    firedrakes = ("PETSC_DIR", "PETSC_ARCH", "PYTHONPATH", "VIRTUAL_ENV", "XDG_CACHE_HOME")
    kept = {name: value for name, value in os.environ.items() if name not in firedrakes}
    folder = peer_folder()
    return kept | {"PATH": f"{folder}/bin:/usr/bin:/bin", "DIJITSO_CACHE_DIR": f"{folder}/forms"}


def peer_python() -> Path:
    """The Python that has cashocs, which is installed first if need be."""
    folder = peer_folder()
    python = folder / "bin" / "python"
    subprocess.run([APT_INSTALL, *SYSTEM_PACKAGES], check=True, stdout=subprocess.DEVNULL)
    if not (folder / "ready").exists():
        print(f"Installing cashocs {VERSION} in {folder}", file=sys.stderr)
        for command in (
            ["/usr/bin/python3", "-m", "venv", "--system-site-packages", folder],
            # Debian's FEniCS is compiled against NumPy 1.
            [python, "-m", "pip", "install", "--quiet", f"cashocs=={VERSION}", "numpy<2"],
        ):
            subprocess.run(command, check=True, stdout=sys.stderr, env=peer_variables())
        (folder / "ready").touch()
    return python
