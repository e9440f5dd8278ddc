"""A child process, as the thread that feeds it sees it."""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from aoi_training.run.execution import RunOutput
from aoi_training.sweeps import child

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_IMPORT_SECONDS = 120  # that a child has to load a job in, on top of any timeout
_PULSE = 0.2  # seconds between looks at a running child


class Child:
    """A plain subprocess, so that an agent is free to start processes of its own."""

    def __init__(self, sweep: str) -> None:
        self.sweep = sweep
        self._scratch = tempfile.mkdtemp(prefix="aoi-gym-")
        # The current folder comes last, so that a random.py there does not hide Python's own.
        paths = [path for path in sys.path if os.path.abspath(path) != os.getcwd()]
        places = {"PYTHONPATH": os.pathsep.join(paths), "TMPDIR": self._scratch}
        start = (
            f"import os, sys; sys.path.append(os.getcwd()); import {child.__name__} as child; "
            f"child.main({os.getpid()}, {self._scratch!r})"
        )
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", start],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | places,
            start_new_session=True,
        )
        self._replies: queue.Queue[Any] = queue.Queue()
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def run(
        self,
        parcel: child.SerialisedJob,
        seed: int,
        timeout: float,
        is_unwanted: Callable[[], bool],
    ) -> RunOutput:
        assert self._process.stdin
        with suppress(OSError):  # its death shows below
            self._process.stdin.write(pickle.dumps((parcel, seed)))
            self._process.stdin.flush()
        deadline = time.monotonic() + _IMPORT_SECONDS + timeout
        while time.monotonic() < deadline:
            try:
                reply = self._replies.get(timeout=_PULSE)
            except queue.Empty:
                if is_unwanted():
                    raise ChildProcessError("the sweep was stopped") from None
                if (code := self._process.poll()) is not None:
                    raise child.death(code) from None
                continue
            if isinstance(reply, Exception):
                raise reply
            if reply != child.STARTED:
                return reply
            deadline = time.monotonic() + timeout
        raise TimeoutError(f"the run was stopped at its timeout of {timeout:g} seconds")

    def stop(self) -> None:
        """Gives it a moment to tidy up."""
        with suppress(OSError, subprocess.TimeoutExpired):
            assert self._process.stdin
            self._process.stdin.close()
            self._process.wait(0.3)
        self.kill()

    def kill(self) -> None:
        """With any processes that the agent started."""
        with suppress(OSError):
            if os.name == "posix":
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
        self._process.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as replies, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(replies))
