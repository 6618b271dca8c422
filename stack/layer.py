"""`python layer.py FOLDER` makes a virtual environment that also sees that Python's packages."""

import importlib.util
import site
import sys
import venv
from pathlib import Path


def make_layer(folder: Path) -> None:
    # --system-site-packages would skip a virtual environment, and show only the Python under it.
    venv.create(folder, symlinks=True, with_pip=importlib.util.find_spec("pip") is None)
    below = site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)
    packages = next(folder.glob("lib/python*/site-packages"))
    (packages / "below.pth").write_text(
        "".join(f"import site; site.addsitedir({path!r})\n" for path in below)
    )


if __name__ == "__main__":
    make_layer(Path(sys.argv[1]))
