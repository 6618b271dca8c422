"""Where the cases and their geometries are."""

from pathlib import Path


def shipped_folder(name: str) -> Path:
    """The folder "cases" or "meshes": inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name
