"""Telling what a run is at work on, whenever it has printed nothing for a while."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from shapeopt.status import Listener, listening

# Seconds of silence before the first word; then between words on a terminal, and in a log.
FIRST, ON_TERMINAL, IN_LOG = 3.0, 0.3, 10.0
# The packages that turn forms into machine code.
_COMPILERS = ("tsfc.", "loopy.", "gem.", "pyop2.compilation", "pyop2.codegen")


class Heartbeat(Listener):
    """One line on the error stream, which a terminal overwrites and a log repeats."""

    def __init__(self, terminal: bool, say: Callable[[str], None]) -> None:
        super().__init__()
        self._terminal, self._say = terminal, say
        self._lock, self._watched = threading.RLock(), threading.get_ident()
        self._since, self._showing = time.monotonic(), False
        self._due = self._since + FIRST

    def notice(self, text: str) -> None:
        self._say(text)

    @contextmanager
    def speaking(self) -> Iterator[None]:
        """Makes room for a line of the run's own, which ends the silence."""
        with self._lock:
            self._erase()
            yield
            self._since = time.monotonic()
            self._due = self._since + FIRST

    @contextmanager
    def beating(self) -> Iterator[None]:
        done = threading.Event()

        def beat() -> None:
            while not done.wait(ON_TERMINAL):
                if time.monotonic() >= self._due:
                    self._show()

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            with listening(self):
                yield
        finally:
            done.set()
            thread.join()
            self._erase()

    def expect_silence(self) -> None:
        self._show()

    def _show(self) -> None:
        with self._lock:
            now = time.monotonic()
            parts = [*self.activities[-2:], "compiling forms" if self._compiling else self.detail]
            text = ": ".join(filter(None, parts)) or "working"
            line = "".join(filter(str.isprintable, f"  ... {now - self._since:.0f} s, {text}"))
            if self._terminal:
                self._erase()
                line = line[: shutil.get_terminal_size().columns - 1]
            print(line, end="" if self._terminal else "\n", file=sys.stderr, flush=True)
            self._showing = self._terminal
            self._due = now + (ON_TERMINAL if self._terminal else IN_LOG)

    def _erase(self) -> None:
        if self._showing:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        self._showing = False

    @property
    def _compiling(self) -> bool:
        frame = sys._current_frames().get(self._watched)  # noqa: SLF001 (documented)
        while frame is not None:
            if frame.f_globals.get("__name__", "").startswith(_COMPILERS):
                return True
            frame = frame.f_back
        return False
