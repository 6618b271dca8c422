"""The program behind `isolation`. It reads the paths of requests, forks a child for each, and
answers with that child's exit status. When its input ends, so do it and its child."""

import importlib
import os
import pickle
import select
import signal
import sys
import threading
import time
import traceback
import types
from contextlib import suppress
from pathlib import Path
from typing import NoReturn


def serve() -> None:
    # The package is registered by its folder, so that the child runs this very copy of it.
    sys.modules["shapeopt"] = types.ModuleType("shapeopt")
    sys.modules["shapeopt"].__path__ = [str(Path(__file__).parents[1])]
    replies = os.dup(1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    while path := os.read(0, 1 << 16).rstrip(b"\0"):
        request = Path(os.fsdecode(path)).read_bytes()
        folder, module, sys.path[:], directory, variables = pickle.loads(request)
        os.chdir(directory)
        os.environ.clear()
        os.environ.update(variables)
        if module.startswith("shapeopt."):
            # The child fails in the same way, and reports it.
            with suppress(Exception):
                importlib.import_module(module)
        ended, alive = os.pipe()
        server = os.getpid()
        if not (child := os.fork()):
            os.close(replies)
            _work(Path(folder), server)
        os.close(alive)
        if ended not in select.select([0, ended], [], [])[0]:
            os.kill(child, signal.SIGKILL)
        os.close(ended)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        os.write(replies, b"%d\n" % status)


def _work(folder: Path, server: int) -> NoReturn:
    def end_with_server() -> None:
        while os.getppid() == server:
            time.sleep(0.2)
        os._exit(1)

    status = 1
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(os.open(folder / "log", os.O_WRONLY | os.O_TRUNC), 2)
        threading.Thread(target=end_with_server, daemon=True).start()
        from shapeopt.errors import ShapeoptError

        try:
            function, arguments = pickle.loads((folder / "question").read_bytes())
            result = function(*arguments)
        except ShapeoptError as error:
            result = error
        (folder / "answer").write_bytes(pickle.dumps(result))
        status = 0
    except BaseException:  # noqa: BLE001 (the parent reports it, from the log)
        traceback.print_exc()
    finally:
        os._exit(status)


if __name__ == "__main__":
    serve()
