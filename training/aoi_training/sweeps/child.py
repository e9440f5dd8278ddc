"""The program of a child process, which does a sweep's runs one at a time.

The child reads pickled jobs from its standard input. For each, it writes `STARTED` and then a
`RunOutput` to its standard output, or an exception if it has no output to give.

A user's code may change anything global, such as torch's default type. So it runs in a fork that
ends with the run. Where forking is not safe, the child itself is stopped after such a run.
"""

import importlib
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
from aoi_training.run.agent_code import as_imported_here
from aoi_training.run.execution import RunOutput, execute
from aoi_training.run.job import Job
from aoi_training.sweeps.cleanup import run_and_clean_up

STARTED = "started"
"""The reply that says that a job's imports are done. The job's timeout is counted from then."""

CAN_FORK = sys.platform == "linux"

POLL_SECONDS = 0.2
"""How often a parent and its child check that the other is still alive."""

_MAX_ERROR_LENGTH = 300


@dataclass(frozen=True)
class SerialisedJob:
    """A job, with what a child needs in order to unpickle it.

    Attributes:
        job: The pickled `Job`. It is unpickled only after the user's modules can be imported.
        has_users_code: Whether the agent or the problem includes any of the user's code.
        problem: The problem, unless it includes the user's code. The child solves it before
            forking, so that all its forks share the solution.
        paths: The folders to search for modules, if the child is on the user's machine.
        sources: The user's modules by relative path, if the child is on a cluster.
    """

    job: bytes
    has_users_code: bool
    problem: BaseProblem | None
    paths: list[str]
    sources: dict[str, bytes]


def failure(job: Job, error: BaseException) -> RunOutput:
    """Return the output of a run that ended with an exception."""
    summary = f"{type(error).__name__}: {error}".strip()[:_MAX_ERROR_LENGTH]
    if isinstance(error, pickle.PicklingError) and "__main__" in str(error):
        summary += "; put what the agent sends to its own processes in a module, and import that"
    lines = [summary + "\n"] if isinstance(error, Diverged) else traceback.format_exception(error)
    return RunOutput(job.results(error=summary), traceback="".join(lines))


def exit_error(status: int) -> ChildProcessError:
    """Return the error for a process that ended during a run. A negative status is a signal."""
    cause = signal.Signals(-status).name if status < 0 else f"with exit status {status}"
    return ChildProcessError(f"the run killed its worker {cause}")


def main(parent_id: int, scratch: str) -> None:
    """Run jobs until the parent closes standard input.

    Args:
        parent_id: The id of the parent process. If that dies, so does this one.
        scratch: The folder for all temporary files. This process removes it when it exits, and the
            parent does so if it has to kill this process.
    """
    # Move the pipes to private descriptors. What an agent prints then goes to standard error, where
    # it can corrupt neither the replies nor the output of `--json`.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {printable(str(message))}")
    if os.name == "posix":
        threading.Thread(target=_exit_with_parent, args=(parent_id, scratch), daemon=True).start()

    def reply(message: object) -> None:
        sys.stdout.flush()
        replies.write(pickle.dumps(message))
        replies.flush()

    while requests.peek(1):
        serialised, seed = pickle.load(requests)
        if serialised.problem:
            with warnings.catch_warnings(action="ignore"):  # The parent has shown the same ones.
                record_of(serialised.problem)
        run = partial(_run, serialised, seed, Path(scratch), reply)
        if serialised.has_users_code:
            # Import torch once for all forks, and before the user's folders are searched, where a
            # module might hide one that torch needs.
            importlib.import_module("torch")
            run = partial(run_and_clean_up, run)
            reply(_in_fork(run, Path(scratch)) if CAN_FORK else run())
        else:
            reply(run())
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # A normal exit would keep the parent waiting while torch is unloaded.


def _run(
    serialised: SerialisedJob, seed: int, scratch: Path, reply: Callable[[object], None]
) -> RunOutput | ChildProcessError:
    """Load a job, tell the parent that it has started, and run it."""
    try:
        job = replace(_load(serialised, scratch / "modules"), seed=seed)
        job.agent.learner()  # This imports the learner's module.
        if job.code and callable(job.agent.source):
            job = replace(job, code=as_imported_here(job.code, job.agent.source))
    except Exception as error:
        return ChildProcessError(f"a worker cannot load the job: {error!r}")
    reply(STARTED)
    try:
        output = execute(job)
    except BaseException as error:  # An agent may raise anything, even SystemExit.
        output = failure(job, error)
    return replace(output, code=job.code)


def _in_fork(work: Callable[[], object], scratch: Path) -> object:
    """Call a function in a fork, and return its result, or an error if the fork died."""
    result_file = scratch / "result"
    result_file.unlink(missing_ok=True)
    # Python warns against forking a process that has threads. Our only other thread just sleeps.
    with warnings.catch_warnings(action="ignore"):
        fork_id = os.fork()
    if fork_id == 0:
        try:
            write_atomically(result_file, pickle.dumps(work()))
        finally:
            os._exit(0 if result_file.exists() else 1)
    _, wait_status = os.waitpid(fork_id, 0)
    if result_file.exists():
        return pickle.loads(result_file.read_bytes())
    return exit_error(os.waitstatus_to_exitcode(wait_status))


def _load(serialised: SerialisedJob, modules: Path) -> Job:
    """Make the user's modules importable, writing any that were sent, and unpickle the job."""
    for name, source in serialised.sources.items():
        (modules / name).parent.mkdir(parents=True, exist_ok=True)
        (modules / name).write_bytes(source)
    if serialised.has_users_code:
        sys.path[:] = dict.fromkeys([str(modules), *serialised.paths, *sys.path])
        importlib.invalidate_caches()
    return pickle.loads(serialised.job)


def _exit_with_parent(parent_id: int, scratch: str) -> None:
    """Wait for the parent to die, and then kill this process and any that its agent started."""
    while os.getppid() == parent_id:
        time.sleep(POLL_SECONDS)
    shutil.rmtree(scratch, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)
