"""Ctrl-C and SIGTERM as requests to stop after the current iteration."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def stop_requests() -> Iterator[list[str]]:
    """Yields a list that gets the names of the signals received. A second Ctrl-C acts at once."""
    received: list[str] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and received:
            raise KeyboardInterrupt
        received.append(signal.Signals(number).name)

    with ExitStack() as restore:
        # Python lets only the main thread handle signals.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(
                    signal.signal, number, signal.signal(number, note) or signal.SIG_DFL
                )
        yield received
