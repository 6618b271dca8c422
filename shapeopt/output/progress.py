"""The lines that a run prints: coloured on a terminal, plain in a log."""

from rich.console import Console
from rich.text import Text

from shapeopt.output.history import Record

_HEADER = " step solves             cost  gradient quality  vertices     time"


class Progress:
    def __init__(self, silent: bool, plain: bool) -> None:
        self._console = Console(
            quiet=silent, highlight=False, soft_wrap=True, force_terminal=False if plain else None
        )
        self._started = False

    def record(self, record: Record) -> None:
        if not self._started:
            self._console.print(Text(_HEADER, "bold"))
            self._started = True
        named = record.terms | record.constraints
        extras = "".join(f"  {_printable(name)} {value:.6g}" for name, value in named.items())
        line = Text.assemble(
            f"{record.iteration:5d} {record.state_solves:6d} ",
            (f"{record.cost:16.9g} ", "cyan"),
            f"{record.gradient_norm:9.2e} {record.quality:7.3f} {record.vertices:9d} ",
            f"{record.seconds:7.1f}s",
            (extras, "dim"),
            (f"  {record.event}" if record.event else "", "yellow"),
        )
        self._console.print(line)

    def say(self, message: str, style: str = "") -> None:
        self._console.print(Text(_printable(message), style))


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
