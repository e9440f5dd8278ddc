"""The process in which runs take place, one at a time. It reads jobs and writes outcomes."""

import importlib
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from aoi_agents.learner import Diverged
from aoi_training.run.execution import Outcome, execute
from aoi_training.run.job import Job

STARTED = "started"
"""Is written once a job's imports are done, which is when its time starts."""


@dataclass(frozen=True)
class Parcel:
    """A job, with what a child needs in order to import its agent."""

    job: bytes
    paths: list[str]  # to search for modules, on this machine
    sources: dict[str, bytes]  # the user's own modules, for a machine that lacks them


def failure(job: Job, error: BaseException) -> Outcome:
    summary = f"{type(error).__name__}: {error}".strip()[:300]
    if isinstance(error, pickle.PicklingError) and "__main__" in str(error):
        summary += "; put what the agent sends to its own processes in a module, and import that"
    lines = [summary + "\n"] if isinstance(error, Diverged) else traceback.format_exception(error)
    return Outcome(job.results(error=summary), None, "".join(lines))


def main(parent: int) -> None:
    # An agent's own reading and printing must meet neither these pipes nor `--json`.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if os.name == "posix":
        threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()

    def reply(message: object) -> None:
        sys.stdout.flush()
        replies.write(pickle.dumps(message))
        replies.flush()

    with TemporaryDirectory() as modules:
        while requests.peek(1):
            parcel, seed = pickle.load(requests)
            try:
                job = replace(_unpack(parcel, Path(modules)), seed=seed)
                job.recipe.learner()
            except Exception as error:
                reply(ChildProcessError(f"a worker cannot load the job: {error!r}"))
                continue
            reply(STARTED)
            try:
                reply(execute(job))
            except BaseException as error:  # an agent may raise anything, SystemExit included
                reply(failure(job, error))
    os._exit(0)  # unloading torch would keep the parent waiting


def _unpack(parcel: Parcel, modules: Path) -> Job:
    for name, source in parcel.sources.items():
        (modules / name).parent.mkdir(parents=True, exist_ok=True)
        (modules / name).write_bytes(source)
    sys.path[:] = dict.fromkeys([str(modules), *parcel.paths, *sys.path])
    importlib.invalidate_caches()
    return pickle.loads(parcel.job)


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)  # with any processes that the agent started
