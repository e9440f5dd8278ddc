"""A sweep runs every agent on every task with every seed, in a folder that keeps what is done."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import PathLike
from aoi_training.ownership import require_ours
from aoi_training.results import records
from aoi_training.results.merging import load_results
from aoi_training.results.records import Result, Results
from aoi_training.run.folder import RunFolder
from aoi_training.run.job import BENCH_AGENTS, STEPS, Job, plan
from aoi_training.run.naming import Agents, Tasks, named_problems
from aoi_training.sweeps.sweep_folder import (
    locked_or_temporary,
    run_folders,
    stored_tasks,
    with_stored_presets,
)
from aoi_training.sweeps.workers import Workers

Progress = Callable[[int, int, Result | None], None]
"""A function of the runs done, the runs in all, and the run that just ended (None at the start)."""

TABLE = "results.csv"


def bench(
    tasks: Tasks = "core",
    agents: Agents = BENCH_AGENTS,
    *,
    seeds: int | Iterable[int] = 5,
    steps: int = STEPS,
    track: str | None = None,
    settings: Json | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    progress: Progress | None = None,
) -> Results:
    """Run every agent on every task with every seed, on all cores or on a cluster.

    An agent that does not fit a task is left out of it, with a warning that says why. A run that
    fails is recorded in `Results.failed`, and the others go on.

    Args:
        tasks: A suite's name, or any number of task names, problems and problem files. Give a
            dictionary to choose their names.
        agents: Any number of built-in agents' names, functions `(env, steps, seed)` and
            "module:function" strings. Give a dictionary to choose their names. Among the default
            agents, "lagrangian" replaces "whittle" where that does not fit.
        seeds: The seeds, or how many to use, counting from 0.
        steps: Each run's budget of environment steps.
        track: "blind" or "priced". The default is "blind", or "priced" for a stock agent.
        settings: Overrides for presets, or for a function's parameters that have a default. A key
            such as "gamma" applies to every agent that has it, and "ppo.gamma" to one.
        out: A folder in which to store the runs. Those that have already succeeded there are kept,
            with a warning if the agent's code has changed. If an earlier release made them, new
            runs of their agent use the preset that they stored.
        jobs: How many runs to do at a time. The default is one for each core.
        cluster: The address of a Dask scheduler to run on.
        timeout: The seconds after which a run is stopped, and recorded as failed.
        progress: A function that is called with the number of runs done, the number in all, and
            the `Result` of the run that just ended. It is also called at the start, with None.

    Returns:
        The results of the runs that were asked for, whether they are new or were stored.

    Raises:
        InputError: If an argument is wrong, or `out` is in use, or holds runs under the same names
            with another problem, budget, track or setting.

    Example:
        >>> results = aoi_training.bench("TwoState", ["zero-wait"], seeds=2, jobs=1)
        >>> [(run.seed, f"{run.gap:.1%}") for run in results.runs]
        [(0, '23.3%'), (1, '23.3%')]
    """
    problems = named_problems(tasks, stored_tasks(out))
    planned = plan(problems, agents, seeds, steps, track, settings)
    with Workers(jobs, cluster, timeout) as workers, locked_or_temporary(out) as root:
        return run_sweep(with_stored_presets(planned, root), root, workers, progress)


class StoredRun(NamedTuple):
    """A job that has ended, with the folder and the results of its run."""

    job: Job
    folder: RunFolder
    results: Results


def run_sweep(
    planned: list[Job], root: Path, workers: Workers, progress: Progress | None = None
) -> Results:
    """Run the jobs that have not yet succeeded in `root`, and return the results of them all."""
    return results_of(run_sweeps({root: planned}, workers, progress))


def run_sweeps(
    planned: Mapping[Path, list[Job]], workers: Workers, progress: Progress | None = None
) -> list[StoredRun]:
    """Complete several sweeps on one pool of workers, given the jobs of each one's folder."""
    require_ours([root / TABLE for root in planned])
    jobs = [job for listed in planned.values() for job in listed]
    in_order = [folder for root, listed in planned.items() for folder in run_folders(root, listed)]
    # Jobs cannot be hashed, so they are looked up by identity.
    folders = dict(zip(map(id, jobs), in_order, strict=True))
    finished = {id(job): found for job in jobs if (found := folders[id(job)].finished(job))}
    missing = [job for job in jobs if id(job) not in finished]
    # Going seed by seed keeps an unfinished sweep balanced. References are quick, so they go last.
    missing.sort(key=lambda job: (job.steps == 0, job.seed))

    if progress:
        progress(len(finished), len(jobs), None)
    for job, output in workers.run(missing):
        as_run = job
        if output.code and output.code != job.code:
            warnings.warn(
                f"the code of {job.agent.name} has changed since this program imported it; the "
                "workers run the new code, and their runs record it",
                stacklevel=4,
            )
            as_run = replace(job, code=output.code)
        folders[id(job)].write_job(as_run)
        folders[id(job)].write_output(output)
        finished[id(job)] = output.results
        if progress:
            progress(len(finished), len(jobs), output.results.runs[0])
    for root in planned:
        load_results(root / "runs").save_csv(root / TABLE)
    return [StoredRun(job, folders[id(job)], finished[id(job)]) for job in jobs]


def results_of(runs: Iterable[StoredRun]) -> Results:
    """Put the results of some runs together."""
    results = Results()
    for run in runs:
        records.extend(results, run.results)
    return results
