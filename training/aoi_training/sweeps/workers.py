"""Jobs in processes of their own, on this machine or on a cluster.

Either way a thread hands each job to a child process that runs nothing else meanwhile. So a crash
or a hang is pinned on the job that caused it, and no two jobs share torch's threads or its random
state. Outcomes go back to the one process that holds the folder's lock.
"""

import math
import os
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

from aoi_agents.registry import REFERENCE
from aoi_gym import InputError
from aoi_gym.agent_api import check_integer, check_number
from aoi_training.run.execution import RunOutput
from aoi_training.run.job import Job
from aoi_training.sweeps import child, own_modules
from aoi_training.sweeps.parent import Child

_children: dict[int, Child] = {}  # by the thread that feeds each
_stopped: set[str] = set()  # the local sweeps that are over


class Workers(ExitStack):
    """`jobs` processes here, or a Dask `cluster`. They start with the first job."""

    def __init__(self, jobs: int | None, cluster: str | None, timeout: float | None) -> None:
        from joblib import cpu_count  # slow to import, and knows of containers' limits

        super().__init__()
        self._count = cpu_count() if jobs is None else check_integer("jobs", jobs, at_most=1024)
        self._timeout = math.inf if timeout is None else check_number("timeout", timeout, above=0)
        self._cluster, self._sweep = cluster, uuid.uuid4().hex
        self._pool: futures.Executor | None = None
        self._client: Any = None

    def outcomes(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, RunOutput]]:
        """Runs the jobs, and yields each as it ends. A job that fails has an outcome too."""
        one_each = {(job.task, job.recipe.name): job for job in jobs}  # the seeds share a parcel
        parcels = {key: self._pack(job) for key, job in one_each.items()}
        ended: queue.Queue[tuple[Job, futures.Future[RunOutput]]] = queue.Queue()
        for job in jobs:
            self._pool = self._pool or (self._threads() if self._cluster is None else self._dask())
            parcel = parcels[job.task, job.recipe.name]
            future = self._pool.submit(_in_child, self._sweep, parcel, job.seed, self._timeout)
            future.add_done_callback(partial(_enqueue, ended, job))
        for _ in jobs:
            job, future = self._next(ended)
            if future.cancelled():
                raise self._cluster_is_gone()
            error = future.exception()
            yield job, child.failure(job, error) if error else future.result()

    def _next(self, ended: queue.Queue[Any]) -> Any:
        has_told = False
        while True:
            with suppress(queue.Empty):
                return ended.get(timeout=2)
            if self._client is None:
                continue
            if self._client.status == "closed":
                raise self._cluster_is_gone()
            with suppress(OSError):
                if not has_told and not self._client.nthreads():
                    has_told = True
                    warnings.warn(
                        f"the scheduler at {self._cluster} has no workers; waiting for one, as "
                        f"started by: dask worker {self._cluster}",
                        stacklevel=1,
                    )

    def _cluster_is_gone(self) -> InputError:
        return InputError(f"the cluster at {self._cluster} is gone; repeat the command to go on")

    def _pack(self, job: Job) -> child.SerialisedJob:
        try:
            pickled = cloudpickle.dumps(job)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"{job.recipe.name} cannot be sent to a worker: {error}") from None
        is_ours = isinstance(job.recipe.source, str) or job.track == REFERENCE
        problem = None if job.problem.is_code else job.problem
        about = pickled, not is_ours or problem is None, problem
        if self._cluster is None:
            return child.SerialisedJob(*about, [os.path.abspath(path) for path in sys.path], {})
        code = cloudpickle.dumps((job.recipe.source, job.problem))
        return child.SerialisedJob(*about, [], own_modules.sources(code))

    def _threads(self) -> futures.Executor:
        pool = futures.ThreadPoolExecutor(self._count)

        def stop() -> None:
            _stopped.add(self._sweep)
            pool.shutdown(cancel_futures=True)
            for feeder, own in list(_children.items()):
                if own.sweep == self._sweep:
                    _children.pop(feeder).stop()

        self.callback(stop)
        return pool

    def _dask(self) -> futures.Executor:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--cluster is an extra; add it with pip install "dask[distributed]"'
            ) from None
        try:
            self._client = Client(self._cluster, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {self._cluster}: {error}") from None
        return self.enter_context(self._client).get_executor(pure=False)


def _enqueue(ended: queue.Queue[Any], job: Job, future: futures.Future[RunOutput]) -> None:
    ended.put((job, future))


def _in_child(sweep: str, parcel: child.SerialisedJob, seed: int, timeout: float) -> RunOutput:
    """A child serves one sweep, since it keeps the modules that it has imported."""
    feeder = threading.get_ident()
    own = _children.pop(feeder, None)
    if own and (own.sweep != sweep or not own.is_alive):
        own.stop()
    if own is None or not own.is_alive:
        own = Child(sweep)
    gave_up = _watch_dask()
    try:
        outcome = own.run(parcel, seed, timeout, lambda: sweep in _stopped or gave_up())
    except BaseException:
        own.kill()
        raise
    if parcel.has_users_code and not child.CAN_FORK:
        own.stop()
    else:
        _children[feeder] = own
    return outcome


def _watch_dask() -> Callable[[], bool]:
    """Tells whether this thread's Dask task has lost its client, or its worker its scheduler."""
    try:
        worker = sys.modules["distributed"].get_worker()
        key = worker.get_current_task()
    except (KeyError, ValueError, AttributeError):
        return lambda: False

    def gave_up() -> bool:
        task = worker.state.tasks.get(key)
        is_closing = worker.status.name in ("closing", "closed", "failed")
        return is_closing or task is None or task.state == "cancelled"

    return gave_up
