"""A child process that holds one SUMO simulation, and the pipe to it.

It is a plain subprocess, not one of `multiprocessing`, which would import the caller's main script again.
Only this program writes to the pipe, so pickle is safe on it.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from tempfile import mkdtemp
from typing import Any

from sim_core.errors import InputError

_LOG = "worker.log"
_GRACE_S = 5.0


class Worker:
    """Calls the methods of a `Simulation` in another process, which ends when this one does."""

    def __init__(self) -> None:
        self.folder = Path(mkdtemp(prefix="adhocsim-sumo-"))
        path = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
        with (self.folder / _LOG).open("wb") as log:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    f"import sys, {__name__} as worker; worker._serve(sys.argv[1])",
                    self.folder,
                ],
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _stop, self._process, self.folder)

    def call(self, method: str, *arguments: object) -> Any:
        """Any failure closes the worker, because the simulation may be half way through a change."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        with self._lock:
            if not self.close.alive:
                raise RuntimeError("this SUMO engine is closed")
            try:
                pickle.dump((method, arguments), requests)
                requests.flush()
                refusal, result = pickle.load(replies)
                if refusal is not None:
                    raise InputError(f"SUMO stopped: {refusal} {self._last_words()}".strip())
            except BaseException as error:
                last_words = self._last_words()
                self.close()
                if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                    code = self._process.returncode
                    raise RuntimeError(f"SUMO's process ended with code {code}. {last_words}") from None
                raise
        return result

    def _last_words(self) -> str:
        with suppress(OSError):
            return (self.folder / _LOG).read_text(errors="replace")[-2000:].strip()
        return ""


def _stop(process: "subprocess.Popen[bytes]", folder: Path) -> None:
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            assert pipe
            pipe.close()
    try:
        process.wait(_GRACE_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    shutil.rmtree(folder, ignore_errors=True)


def _serve(folder: str) -> None:
    """The child's main function."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent decides.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What SUMO prints must not land among the replies.
    requests: SimpleQueue[tuple[str, tuple[object, ...]]] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, folder), daemon=True).start()

    from sim_core.engines.sumo.simulation import SUMO_ERRORS, Simulation

    simulation = Simulation()
    while True:
        method, arguments = requests.get()
        reply: tuple[str | None, object]
        try:
            reply = None, getattr(simulation, method)(*arguments)
        except SUMO_ERRORS as error:
            reply = str(error), None
        with suppress(BrokenPipeError):  # The parent is gone, and the listener is about to end us.
            pickle.dump(reply, replies)
            replies.flush()


def _listen(requests: "SimpleQueue[Any]", folder: str) -> None:
    """The pipe closes however the parent ends. A thread of its own notices that in mid-run too."""
    pipe = os.fdopen(os.dup(0), "rb")
    try:
        while True:
            requests.put(pickle.load(pipe))
    except (EOFError, pickle.UnpicklingError):
        shutil.rmtree(folder, ignore_errors=True)
    finally:
        os._exit(0)
