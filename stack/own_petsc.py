"""`python own_petsc.py` makes that Python, and layers over it, ignore PETSC_DIR and PETSC_ARCH.

petsc4py knows where its PETSc is, and Firedrake refuses to start if the variables name another.
Apptainer passes the host's variables into the image, and runs no entrypoint that could drop them.
"""

import site
from pathlib import Path

if __name__ == "__main__":
    Path(site.getsitepackages()[0], "own-petsc.pth").write_text(
        "import os; os.environ.pop('PETSC_DIR', None); os.environ.pop('PETSC_ARCH', None)\n"
    )
