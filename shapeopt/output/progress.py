"""The lines that a run prints: coloured on a terminal, plain in a log."""

import sys
from contextlib import AbstractContextManager
from importlib.util import find_spec

from shapeopt.output.heartbeat import Heartbeat
from shapeopt.output.history import Record
from shapeopt.status import Listener, listening

_HEADER = " step solves             cost  gradient quality  vertices     time"


class Progress:
    def __init__(self, silent: bool, plain: bool) -> None:
        self._silent, self._started, self._console = silent, False, None
        terminal = sys.stderr.isatty() and not plain
        self._heartbeat = Heartbeat(terminal, lambda text: self.say(text, "yellow"))
        # An active Firedrake on a machine with no network may have to do without colours.
        if find_spec("rich"):
            from rich.console import Console

            self._console = Console(
                highlight=False, soft_wrap=True, force_terminal=False if plain else None
            )

    def watching(self) -> AbstractContextManager[None]:
        """Within the block, the solvers' notices and long silences are shown."""
        return listening(_Deaf()) if self._silent else self._heartbeat.beating()

    def record(self, record: Record) -> None:
        if not self._started:
            self.say(_HEADER, "bold")
            self._started = True
        named = record.terms | record.constraints
        extras = "".join(f"  {_printable(name)} {value:.6g}" for name, value in named.items())
        self._print(
            (f"{record.iteration:5d} {record.state_solves:6d} ", ""),
            (f"{record.cost:16.9g} ", "cyan"),
            (f"{record.gradient_norm:9.2e} {record.quality:7.3f} {record.vertices:9d} ", ""),
            (f"{record.seconds:7.1f}s", ""),
            (extras, "dim"),
            (f"  {record.event}" if record.event else "", "yellow"),
        )

    def say(self, message: str, style: str = "") -> None:
        self._print((_printable(message), style))

    def _print(self, *parts: tuple[str, str]) -> None:
        """Each part is a text and its style."""
        if self._silent:
            return
        with self._heartbeat.speaking():
            self._write(parts)

    def _write(self, parts: tuple[tuple[str, str], ...]) -> None:
        if self._console is None:
            print("".join(text for text, _ in parts), flush=True)
            return
        from rich.text import Text

        self._console.print(Text.assemble(*parts))


class _Deaf(Listener):
    def notice(self, text: str) -> None:
        pass


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
