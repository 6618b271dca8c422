"""Telling the user how a mesh differs from its file."""

import warnings
from collections.abc import Iterable


class MeshNotice(UserWarning):
    """A warning that a mesh was converted, or differs from its file in some other way."""


def announce(notices: Iterable[str], source: object) -> None:
    """Warn at the line that called the caller."""
    for notice in notices:
        warnings.warn(f"{source}: {notice}.", MeshNotice, stacklevel=3)
