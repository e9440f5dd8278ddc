"""A sweep runs every agent on every task with every seed, in a folder that keeps what is done."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_gym import InputError
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import PathLike, write_atomically
from aoi_training.ownership import require_ours
from aoi_training.results import records
from aoi_training.results.merging import load_results
from aoi_training.results.records import Result, Results
from aoi_training.run.folder import folder_names
from aoi_training.run.job import BENCH_AGENTS, COMPARE_AGENTS, STEPS, Job, plan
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


def compare(
    problem: Tasks = "LogNormal",
    agents: Agents = COMPARE_AGENTS,
    *,
    seeds: int | Iterable[int] = 3,
    out: PathLike | None = None,
    **options: Any,
) -> Results:
    """Run `bench` on one problem, and draw the agents' policies and learning curves.

    Args:
        problem: A problem, a task's name or a problem file. Give `{name: problem}` to name it.
        agents: The agents, as for `bench`.
        seeds: The seeds, or how many to use, counting from 0.
        out: A folder in which to store the runs. The picture is saved there as TASK.png, and shows
            all the folder's runs on this problem. Without a folder, nothing is drawn.
        **options: Any other keywords of `bench`.

    Returns:
        The results of the runs that were asked for.

    Raises:
        InputError: As for `bench`, or if more than one problem is given.

    Example:
        >>> results = aoi_training.compare("TwoState", ["oracle"], seeds=1, jobs=1)
        >>> round(results.runs[0].average_penalty, 4)
        1.9466
    """
    from aoi_training.pictures import comparison, style  # These are slow to import.

    listed: Any = problem if isinstance(problem, Mapping) else [problem]
    problems = named_problems(listed, stored_tasks(out))
    if len(problems) != 1:
        raise InputError("compare takes one problem; bench takes several")
    (task,) = problems
    if out is not None:
        require_ours([picture_path(out, task)])
    results = bench(problems, agents, seeds=seeds, out=out, **options)
    if out is not None:
        stored = load_results(Path(out) / "runs")
        runs = [run for run in stored.runs if run.task == task]
        looks = style.looks(run.label for run in stored.runs)
        figure = comparison.picture(task, stored.tasks[task], runs, looks)
        write_atomically(picture_path(out, task), style.render(figure, "png"))
    return results


def picture_path(out: PathLike, task: str) -> Path:
    """Return where `compare` saves its picture, which is named like the task's folder."""
    return Path(out) / f"{folder_names(Path(out) / 'runs', [task])[task]}.png"


def run_sweep(
    planned: list[Job], root: Path, workers: Workers, progress: Progress | None = None
) -> Results:
    """Run the jobs that have not yet succeeded in `root`, and return the results of them all."""
    require_ours([root / TABLE])
    folders = dict(zip(map(_key, planned), run_folders(root, planned), strict=True))
    results_of = {_key(job): folders[_key(job)].finished(job) for job in planned}
    missing = [job for job in planned if results_of[_key(job)] is None]
    # Going seed by seed keeps an unfinished sweep balanced. References are quick, so they go last.
    missing.sort(key=lambda job: (-job.steps, job.seed))

    done = len(planned) - len(missing)
    if progress:
        progress(done, len(planned), None)
    for job, output in workers.run(missing):
        if output.code and output.code != job.code:
            warnings.warn(
                f"the code of {job.recipe.name} has changed since this program imported it; the "
                "workers run the new code, and their runs record it",
                stacklevel=3,
            )
            job = replace(job, code=output.code)
        folders[_key(job)].write_job(job)
        folders[_key(job)].write_output(output)
        results_of[_key(job)] = output.results
        done += 1
        if progress:
            progress(done, len(planned), output.results.runs[0])
    load_results(root / "runs").save_csv(root / TABLE)

    results = Results()
    for one in filter(None, results_of.values()):
        records.extend(results, one)
    return results


def _key(job: Job) -> tuple[str, str, int]:
    return job.task, job.recipe.name, job.seed
