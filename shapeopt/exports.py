"""Public names that load on first use, so that the command starts without Firedrake."""

import ast
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from shapeopt.environment import import_checked


def lazy_exports(
    package: str, file: str
) -> tuple[list[str], Callable[[str], object], Callable[[], list[str]]]:
    """A package's `__all__`, `__getattr__` and `__dir__`, from the imports in its stub file."""
    stub = ast.parse(Path(file).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module or "" for node in imports for alias in node.names}

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if homes[name] == package:
            return import_module(f"{package}.{name}")
        return getattr(import_checked(homes[name]), name)

    return sorted(homes), load, lambda: sorted(homes)
