"""The process in which runs take place, one at a time. It reads jobs and writes outcomes.

The user's own code may change anything global, such as torch's default type. So it runs in a fork
that ends with the run; or, where forking is not safe, the process itself ends with the run.
"""

import importlib
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from aoi_agents.learner import Diverged
from aoi_gym.agent_api import BaseProblem
from aoi_gym.experiment_api import printable, write_atomically
from aoi_training.results.task_record import record_of
from aoi_training.run.execution import RunOutput, execute
from aoi_training.run.job import Job

STARTED = "started"
"""Is written once a job's imports are done, which is when its time starts."""

CAN_FORK = sys.platform == "linux"


@dataclass(frozen=True)
class SerialisedJob:
    """A job, with what a child needs in order to import its agent."""

    job: bytes
    has_users_code: bool
    problem: BaseProblem | None  # unless it is the user's code, so that all forks share its optimum
    paths: list[str]  # to search for modules, on this machine
    sources: dict[str, bytes]  # the user's own modules, for a machine that lacks them


def failure(job: Job, error: BaseException) -> RunOutput:
    summary = f"{type(error).__name__}: {error}".strip()[:300]
    if isinstance(error, pickle.PicklingError) and "__main__" in str(error):
        summary += "; put what the agent sends to its own processes in a module, and import that"
    lines = [summary + "\n"] if isinstance(error, Diverged) else traceback.format_exception(error)
    return RunOutput(job.results(error=summary), None, "".join(lines))


def death(code: int) -> ChildProcessError:
    cause = signal.Signals(-code).name if code < 0 else f"with exit status {code}"
    return ChildProcessError(f"the run killed its worker {cause}")


def main(parent: int, scratch: str) -> None:
    """`scratch` holds all temporary files, and whoever ends this process removes it."""
    # An agent's own reading and printing must meet neither these pipes nor `--json`.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {printable(str(message))}")
    if os.name == "posix":
        threading.Thread(target=_leave_with, args=(parent, scratch), daemon=True).start()

    def reply(message: object) -> None:
        sys.stdout.flush()
        replies.write(pickle.dumps(message))
        replies.flush()

    while requests.peek(1):
        parcel, seed = pickle.load(requests)
        if parcel.problem:
            with warnings.catch_warnings(action="ignore"):  # the parent has given them
                record_of(parcel.problem)
        if parcel.has_users_code:
            importlib.import_module("torch")  # once for all forks, before the user's folder counts
        if parcel.has_users_code and CAN_FORK:
            reply(_in_fork(partial(_run, parcel, seed, Path(scratch), reply), Path(scratch)))
        else:
            reply(_run(parcel, seed, Path(scratch), reply))
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # unloading torch would keep the parent waiting


def _run(
    parcel: SerialisedJob, seed: int, scratch: Path, reply: Callable[[object], None]
) -> object:
    try:
        job = replace(_unpack(parcel, scratch / "modules"), seed=seed)
        job.recipe.learner()
    except Exception as error:
        return ChildProcessError(f"a worker cannot load the job: {error!r}")
    reply(STARTED)
    try:
        return execute(job)
    except BaseException as error:  # an agent may raise anything, SystemExit included
        return failure(job, error)


def _in_fork(work: Callable[[], object], scratch: Path) -> object:
    answer = scratch / "answer"
    answer.unlink(missing_ok=True)
    with warnings.catch_warnings(action="ignore"):  # of the one other thread, which only sleeps
        fork = os.fork()
    if not fork:
        try:
            write_atomically(answer, pickle.dumps(work()))
            sys.stdout.flush()
            for process in multiprocessing.active_children():  # that the agent left running
                process.kill()
        finally:
            os._exit(0 if answer.exists() else 1)
    code = os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1])
    return pickle.loads(answer.read_bytes()) if answer.exists() else death(code)


def _unpack(parcel: SerialisedJob, modules: Path) -> Job:
    for name, source in parcel.sources.items():
        (modules / name).parent.mkdir(parents=True, exist_ok=True)
        (modules / name).write_bytes(source)
    if parcel.has_users_code:
        sys.path[:] = dict.fromkeys([str(modules), *parcel.paths, *sys.path])
        importlib.invalidate_caches()
    return pickle.loads(parcel.job)


def _leave_with(parent: int, scratch: str) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    shutil.rmtree(scratch, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)  # with any processes that the agent started
