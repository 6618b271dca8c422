"""`python own_petsc.py` makes that Python, and layers over it, ignore the variables in NAMES.

petsc4py knows where its PETSc is, and Firedrake refuses to start if the variables name another.
Apptainer passes the host's variables into the image, and runs no entrypoint that could drop them.
"""

import site
from pathlib import Path

NAMES = ("PETSC_DIR", "PETSC_ARCH", "SLEPC_DIR")

if __name__ == "__main__":
    Path(site.getsitepackages()[0], "own-petsc.pth").write_text(
        "import os; " + "; ".join(f"os.environ.pop({name!r}, None)" for name in NAMES) + "\n"
    )
