"""The parent's handle on a child process: starting it, giving it jobs, and stopping it."""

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

import aoi_gym
from aoi_training.run.execution import RunOutput
from aoi_training.sweeps import child

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_LOAD_SECONDS = 120  # A child has this long to load a job, in addition to the job's timeout.
_EXIT_SECONDS = 0.3  # A child has this long to exit by itself before it is killed.


def module_folders() -> list[str]:
    """Return the folders in which this process looks for modules.

    Python's imports skip any entry of `sys.path` that is not a string, such as a `pathlib.Path`.
    """
    return [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]


def _search_path() -> list[str]:
    """Return the folders in which a child looks for modules before it tries the current folder.

    The current folder comes last, so that a random.py there does not hide Python's. But it keeps
    its place if aoi_gym itself came from it, or the child might import another copy of that.
    """
    current = os.getcwd()
    holds_aoi_gym = os.path.dirname(aoi_gym.__path__[0]) == current
    return [path for path in module_folders() if path != current or holds_aoi_gym]


class ChildProcess:
    """A process that runs `child.main`.

    It is a plain subprocess and not one of a pool, so an agent may start processes of its own.

    Args:
        sweep_id: The id of the sweep that it serves.
    """

    def __init__(self, sweep_id: str) -> None:
        self.sweep_id = sweep_id
        self._scratch = tempfile.mkdtemp(prefix="aoi-gym-")
        folders = {"PYTHONPATH": os.pathsep.join(_search_path()), "TMPDIR": self._scratch}
        program = (
            f"import os, sys; sys.path.append(os.getcwd()); import {child.__name__} as child; "
            f"child.main({os.getpid()}, {self._scratch!r})"
        )
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | folders,
            start_new_session=True,
        )
        assert self._process.stdin
        self._requests = self._process.stdin
        self._replies: queue.Queue[Any] = queue.Queue()
        threading.Thread(target=self._read_replies, daemon=True).start()

    @property
    def is_alive(self) -> bool:
        """Whether the process is still running."""
        return self._process.poll() is None

    def run(
        self,
        serialised: child.SerialisedJob,
        seed: int,
        timeout: float,
        is_cancelled: Callable[[], bool],
    ) -> RunOutput:
        """Run a job in the child, and wait for its output.

        Raises:
            ChildProcessError: If the child dies or cannot load the job, or the job is cancelled.
            TimeoutError: If the run takes more than `timeout` seconds.
        """
        with suppress(OSError):  # If the child has died, the loop below reports that.
            self._requests.write(pickle.dumps((serialised, seed)))
            self._requests.flush()
        deadline = time.monotonic() + _LOAD_SECONDS + timeout
        while time.monotonic() < deadline:
            try:
                reply = self._replies.get(timeout=child.POLL_SECONDS)
            except queue.Empty:
                if is_cancelled():
                    raise ChildProcessError("the sweep was stopped") from None
                if (status := self._process.poll()) is not None:
                    raise child.exit_error(status) from None
                continue
            if isinstance(reply, Exception):
                raise reply
            if reply != child.STARTED:
                return reply
            deadline = time.monotonic() + timeout
        raise TimeoutError(f"the run was stopped at its timeout of {timeout:g} seconds")

    def stop(self) -> None:
        """Ask the child to exit, and kill it if it does not do so at once."""
        with suppress(OSError, subprocess.TimeoutExpired):
            self._requests.close()
            self._process.wait(_EXIT_SECONDS)
        self.kill()

    def kill(self) -> None:
        """Kill the child and any processes that its agent started, and remove its files."""
        with suppress(OSError):
            if os.name == "posix":
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
        self._process.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)
        with suppress(OSError):
            self._requests.close()

    def _read_replies(self) -> None:
        """Move replies from the pipe to a queue, which unlike a pipe can be read with a timeout."""
        assert self._process.stdout
        with self._process.stdout as pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(pipe))
