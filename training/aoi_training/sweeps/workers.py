"""Jobs in processes of their own, on this machine or on a cluster.

Either way a thread hands each job to a child process that runs nothing else meanwhile. So a crash
is pinned on the job that caused it, and no two jobs share torch's threads or its random state.
Workers write no files: outcomes go back to the one process that holds the folder's lock.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from aoi_gym import InputError
from aoi_training.run.execution import Outcome, execute
from aoi_training.run.job import Job

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_children: dict[int, ProcessPoolExecutor] = {}  # by the thread that feeds each


def outcomes(
    jobs: Sequence[Job], processes: int | None, cluster: str | None
) -> Generator[tuple[Job, Outcome], None, None]:
    """Runs the jobs, and yields each as it ends. A job that fails has an outcome too."""
    with _own_modules_by_value(cluster is not None):
        one_each = {(job.task, job.recipe.name): job for job in jobs}  # the seeds share a parcel
        parcels = {key: _pack(job) for key, job in one_each.items()}
    with _dask(cluster) if cluster is not None else _threads(processes or cpu_count()) as pool:
        futures = {
            pool.submit(_in_child, parcels[job.task, job.recipe.name], job.seed): job
            for job in jobs
        }
        for future in as_completed(futures):
            job = futures.pop(future)
            if future.cancelled():
                raise InputError(f"the cluster at {cluster} is gone; repeat the command to go on")
            error = future.exception()
            yield job, _failure(job, error) if error else future.result()


def _pack(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"{job.recipe.name} cannot be sent to a worker: {error}") from None


@contextmanager
def _own_modules_by_value(wanted: bool) -> Iterator[None]:
    """A cluster has no shared disk, so code imported from the current folder travels with a job."""

    def is_own(name: str, module: object) -> bool:
        file = getattr(module, "__dict__", {}).get("__file__")
        root = name.partition(".")[0]
        homes = (Path.cwd() / root, Path.cwd() / f"{root}.py")
        return bool(file) and root != "aoi_gym" and any(map(Path(str(file)).is_relative_to, homes))

    modules = [
        module for name, module in list(sys.modules.items()) if wanted and is_own(name, module)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@contextmanager
def _threads(count: int) -> Iterator[Executor]:
    feeders: list[int] = []
    pool = ThreadPoolExecutor(count, initializer=lambda: feeders.append(threading.get_ident()))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for feeder in feeders:
            if child := _children.pop(feeder, None):
                child.shutdown(kill_workers=True)


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--cluster is an extra; add it with pip install "dask[distributed]"'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def _in_child(parcel: bytes, seed: int) -> Outcome:
    feeder = threading.get_ident()
    if feeder not in _children:
        # Dask's workers are daemons, which may have no children, lest those be left as orphans.
        # Ours leave by themselves.
        multiprocessing.current_process().daemon = False
        warnings.filterwarnings(
            "ignore", "A worker stopped while"
        )  # loky mistakes torch for a leak
        start = {"initializer": _prepare_child, "initargs": (os.getpid(),), "env": _ONE_THREAD}
        _children[feeder] = ProcessPoolExecutor(1, **start)
    try:
        return _children[feeder].submit(_attempt, parcel, seed).result()
    except BrokenProcessPool as error:
        _children.pop(feeder, None)
        codes = str(error).partition("exit codes of the workers are ")[2].split("\n")[0]
        raise ChildProcessError(f"the run killed its worker {codes.strip('{}')}".strip()) from None


def _prepare_child(parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=leave_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.dup2(2, 1)  # what an agent prints must not end up in --json


def _attempt(parcel: bytes, seed: int) -> Outcome:
    job = replace(pickle.loads(parcel), seed=seed)
    try:
        return execute(job)
    except BaseException as error:  # an agent may raise anything, SystemExit included
        return _failure(job, error)


def _failure(job: Job, error: BaseException) -> Outcome:
    summary = f"{type(error).__name__}: {error}".strip()[:300]
    return Outcome(job.results(error=summary), None, "".join(traceback.format_exception(error)))
