"""Running jobs in parallel, on this machine or on a Dask cluster.

Either way, a thread hands each job to a child process that runs nothing else in the meantime. So a
crash or a hang is blamed on the job that caused it, and no two jobs share torch's threads or its
random state. The outputs come back to the one process that holds the lock on the sweep's folder.
"""

import math
import pickle
import queue
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import cloudpickle

from aoi_gym import InputError
from aoi_gym.agent_api import check_integer, check_number
from aoi_training.run.execution import RunOutput
from aoi_training.run.job import Job
from aoi_training.sweeps import child, own_modules
from aoi_training.sweeps.parent import ChildProcess, module_folders

_MAX_PROCESSES = 1024
_CONNECT_SECONDS = 10
_CLUSTER_CHECK_SECONDS = 2

# These are global because on a cluster only the function `_run_in_child` reaches a worker.
_idle_children: dict[int, ChildProcess] = {}  # The keys are the ids of the threads that use them.
_stopped_sweeps: set[str] = set()

_Finished = queue.Queue[tuple[Job, futures.Future[RunOutput]]]


class Workers(ExitStack):
    """A pool of workers, which starts with its first job and stops when its `with` block ends.

    Args:
        jobs: How many runs to do at a time on this machine. With None there is one for each core.
        cluster: The address of a Dask scheduler to use instead, or None.
        timeout: The seconds after which a run is stopped, or None.
    """

    def __init__(self, jobs: int | None, cluster: str | None, timeout: float | None) -> None:
        # Unlike os.cpu_count, this knows the limits of a container. It is slow to import.
        from joblib import cpu_count

        super().__init__()
        self._count = (
            cpu_count() if jobs is None else check_integer("jobs", jobs, at_most=_MAX_PROCESSES)
        )
        self._timeout = math.inf if timeout is None else check_number("timeout", timeout, above=0)
        self._cluster = cluster
        self._sweep_id = uuid.uuid4().hex
        self._executor: futures.Executor | None = None
        self._dask_client: Any = None

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, RunOutput]]:
        """Run the jobs, and yield each with its output as soon as it ends, even if it failed."""
        distinct = {_all_but_seed(job): job for job in jobs}  # Each of these is pickled once.
        serialised = {key: self._serialise(job) for key, job in distinct.items()}
        finished: _Finished = queue.Queue()
        for job in jobs:
            if self._executor is None:
                self._executor = self._start_threads() if self._cluster is None else self._connect()
            arguments = serialised[_all_but_seed(job)], job.seed, self._timeout
            future = self._executor.submit(_run_in_child, self._sweep_id, *arguments)
            future.add_done_callback(partial(_enqueue, finished, job))
        for _ in jobs:
            job, future = self._next_finished(finished)
            if future.cancelled():
                raise self._cluster_is_gone()
            error = future.exception()
            yield job, child.failure(job, error) if error else future.result()

    def _next_finished(self, finished: _Finished) -> tuple[Job, futures.Future[RunOutput]]:
        """Wait for a job to end, and meanwhile check that any cluster can still run it."""
        has_warned = False
        while True:
            with suppress(queue.Empty):
                return finished.get(timeout=_CLUSTER_CHECK_SECONDS)
            if self._dask_client is None:
                continue
            if self._dask_client.status == "closed":
                raise self._cluster_is_gone()
            with suppress(OSError):
                if not has_warned and not self._dask_client.nthreads():
                    has_warned = True
                    warnings.warn(
                        f"the scheduler at {self._cluster} has no workers; waiting for one, as "
                        f"started by: dask worker {self._cluster}",
                        stacklevel=1,
                    )

    def _cluster_is_gone(self) -> InputError:
        return InputError(f"the cluster at {self._cluster} is gone; repeat the command to go on")

    def _serialise(self, job: Job) -> child.SerialisedJob:
        """Pickle a job, and add what a child needs in order to import the user's code."""
        try:
            pickled = cloudpickle.dumps(job)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"{job.agent.name} cannot be sent to a worker: {error}") from None
        if self._cluster is None:
            paths, sources = module_folders(), {}
        else:
            users_code = cloudpickle.dumps((job.agent.source, job.problem))
            paths, sources = [], own_modules.sources(users_code)
        return child.SerialisedJob(
            job=pickled,
            has_users_code=job.problem.is_code or job.code is not None,
            problem=None if job.problem.is_code else job.problem,
            paths=paths,
            sources=sources,
        )

    def _start_threads(self) -> futures.Executor:
        """Start a thread for each child process on this machine."""
        threads = futures.ThreadPoolExecutor(self._count)

        def stop() -> None:
            _stopped_sweeps.add(self._sweep_id)
            threads.shutdown(cancel_futures=True)
            for thread_id, process in list(_idle_children.items()):
                if process.sweep_id == self._sweep_id:
                    _idle_children.pop(thread_id).stop()

        self.callback(stop)
        return threads

    def _connect(self) -> futures.Executor:
        """Connect to the Dask scheduler."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--cluster is an extra; add it with pip install "dask[distributed]"'
            ) from None
        try:
            client = Client(self._cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {self._cluster}: {error}") from None
        self._dask_client = self.enter_context(client)
        return client.get_executor(pure=False)


def _all_but_seed(job: Job) -> tuple[object, ...]:
    """Return a key that two jobs of one command share if they differ only in their seed."""
    return job.task, job.agent.name, job.steps, repr(job.agent.overrides)


def _enqueue(finished: _Finished, job: Job, future: futures.Future[RunOutput]) -> None:
    finished.put((job, future))


def _run_in_child(
    sweep_id: str, serialised: child.SerialisedJob, seed: int, timeout: float
) -> RunOutput:
    """Run a job in the calling thread's child process, starting one if necessary.

    A child serves only one sweep, because it keeps the modules that it has imported.
    """
    thread_id = threading.get_ident()
    process = _idle_children.pop(thread_id, None)
    if process and (process.sweep_id != sweep_id or not process.is_alive):
        process.stop()
        process = None
    process = process or ChildProcess(sweep_id)

    dask_has_cancelled = _dask_cancellation_check()

    def is_cancelled() -> bool:
        return sweep_id in _stopped_sweeps or dask_has_cancelled()

    try:
        output = process.run(serialised, seed, timeout, is_cancelled)
    except BaseException:
        process.kill()
        raise
    if serialised.has_users_code and not child.CAN_FORK:
        process.stop()
    else:
        _idle_children[thread_id] = process
    return output


def _dask_cancellation_check() -> Callable[[], bool]:
    """Return a function that says whether nobody is waiting for this thread's Dask task any more.

    That happens when the client disconnects, or the worker loses its scheduler. Outside Dask, the
    function always says no.
    """
    try:
        worker = sys.modules["distributed"].get_worker()
        key = worker.get_current_task()
    except (KeyError, ValueError, AttributeError):
        return lambda: False

    def has_cancelled() -> bool:
        task = worker.state.tasks.get(key)
        is_closing = worker.status.name in ("closing", "closed", "failed")
        return is_closing or task is None or task.state == "cancelled"

    return has_cancelled
