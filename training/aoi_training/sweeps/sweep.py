"""Tasks x agents x seeds, in a folder that remembers which runs are done."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from aoi_gym import InputError
from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import PathLike, write_atomically
from aoi_training.ownership import require_ours
from aoi_training.results import records
from aoi_training.results.merging import load_results
from aoi_training.results.records import RESULT, Result, Results
from aoi_training.results.task_record import record_of
from aoi_training.run.folder import RunFolder, folder_names, locked, slug
from aoi_training.run.job import STEPS, Agents, Job, Tasks, named_problems, plan
from aoi_training.sweeps.workers import Workers

Progress = Callable[[int, int, Result | None], None]
"""Is given the runs done, the runs in all, and the run that just ended (None at the start)."""

TABLE = "results.csv"
BENCH_AGENTS = ("ppo", "structured", "zero-wait", "whittle")
COMPARE_AGENTS = ("ppo", "structured", "zero-wait", "whittle", "oracle")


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
    """Runs every agent on every task with every seed, on all cores or on a Dask `cluster`.

    `tasks` is a suite's name, or task names and problems; `agents` are names, functions, or each a
    "module:function". Give either as a dictionary to choose the names. An agent is left out of a
    task that it does not fit, with a warning that says why.

    Runs that already succeeded in `out` are kept. If an earlier release made them, new runs of
    their agent take the preset that those stored. A run that fails, or takes more than `timeout`
    seconds, is recorded in `Results.failed`, and the others go on.
    """
    is_default = agents is BENCH_AGENTS or agents is COMPARE_AGENTS  # which serve both models
    planned = plan(tasks, agents, seeds, steps, track, settings, quiet=is_default)
    with Workers(jobs, cluster, timeout) as workers, folder_or_scratch(out) as root:
        return run_sweep(with_stored_presets(planned, root), root, workers, progress)


@contextmanager
def folder_or_scratch(out: PathLike | None) -> Iterator[Path]:
    with TemporaryDirectory() if out is None else nullcontext(out) as root, locked(Path(root)):
        yield Path(root)


def with_stored_presets(planned: list[Job], root: Path) -> list[Job]:
    """A folder goes on with the presets that it began with, whatever a later release has."""
    wanted = {(job.recipe.name, job.recipe.variant): job for job in planned}
    presets = {}
    for (agent, variant), job in wanted.items():
        for path in (
            sorted(root.glob(f"**/runs/*/{slug(agent)}/*/{RESULT}")) if job.recipe.preset else ()
        ):
            run = records.read(path).runs[0]
            if run.preset == variant and not run.error:
                presets[agent, variant] = RunFolder(path.parent).as_stored(job).recipe.preset
                break
    return [
        replace(job, recipe=replace(job.recipe, preset=presets[key])) if key in presets else job
        for job in planned
        for key in [(job.recipe.name, job.recipe.variant)]
    ]


def run_sweep(
    planned: list[Job], root: Path, workers: Workers, progress: Progress | None = None
) -> Results:
    """Runs the jobs that `root` lacks, and returns the results of them all."""
    require_ours([root / TABLE])
    places = _places(root, planned)

    def folder_of(job: Job) -> RunFolder:
        return RunFolder(places[job.task, job.recipe.name] / f"seed-{job.seed}")

    for job in {(job.task, job.recipe.name): job for job in planned}.values():
        _require_same_meaning(root, places[job.task, job.recipe.name], job)
    done = {folder_of(job): folder_of(job).finished(job) for job in planned}
    missing = sorted((job for job in planned if not done[folder_of(job)]), key=_urgency)
    count = len(planned) - len(missing)
    if progress:
        progress(count, len(planned), None)
    for job, outcome in workers.run(missing):
        folder_of(job).claim(job)
        folder_of(job).finish(outcome)
        done[folder_of(job)], count = outcome.results, count + 1
        if progress:
            progress(count, len(planned), outcome.results.runs[0])
    load_results(root / "runs").save_csv(root / TABLE)

    results = Results()
    for part in filter(None, done.values()):
        records.extend(results, part)
    return results


def compare(
    problem: Tasks = "LogNormal",
    agents: Agents = COMPARE_AGENTS,
    *,
    seeds: int | Iterable[int] = 3,
    out: PathLike | None = None,
    **options: Any,
) -> Results:
    """`bench` on one problem, with its options. Also draws all of `out`'s runs on that problem."""
    from aoi_training.pictures import comparison, style

    problems: Any = problem if isinstance(problem, dict) and len(problem) == 1 else [problem]
    (task,) = named_problems(problems)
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
    return Path(out) / f"{folder_names(Path(out) / 'runs', [task])[task]}.png"


def _places(root: Path, planned: list[Job]) -> dict[tuple[str, str], Path]:
    """The folder for each task and agent."""
    agents = dict.fromkeys(job.recipe.name for job in planned)
    return {
        (task, agent): root / "runs" / outer / inner
        for task, outer in folder_names(root / "runs", (job.task for job in planned)).items()
        for agent, inner in folder_names(root / "runs" / outer, agents).items()
    }


def _urgency(job: Job) -> tuple[int, int]:
    """Seed by seed, so that an unfinished sweep is balanced; the instant runs fill the end."""
    return -job.steps, job.seed


def _require_same_meaning(root: Path, place: Path, job: Job) -> None:
    """In one folder a name means one problem or one agent, even for runs not asked for now."""
    path = next(place.parent.glob(f"*/*/{RESULT}"), None)
    if path and job.identity["digest"] not in [t.digest for t in records.read(path).tasks.values()]:
        raise InputError(f"{root} holds another problem called {job.task!r}; choose another --out")
    for path in root.glob(f"runs/*/{place.name}/*/{RESULT}"):
        earlier = records.read(path)
        run = earlier.runs[0]
        if run.error or run.agent != job.recipe.name:
            continue
        old: Json = {"steps": run.steps, "track": run.track}
        new: Json = {"steps": job.steps, "track": job.track}
        if run.preset == job.recipe.variant:
            old, new = old | earlier.settings[run.settings_key], new | job.recipe.settings
        else:
            shared = run.overrides.keys() | job.recipe.overrides.keys()
            if run.model != record_of(job.problem).model:  # whose presets have other keys
                shared &= earlier.settings[run.settings_key].keys() & job.recipe.settings.keys()
            old |= {key: run.overrides.get(key) for key in shared}
            new |= {key: job.recipe.overrides.get(key) for key in shared}
        if changed := [key for key in old | new if old.get(key) != new.get(key)]:
            raise InputError(
                f"{root} holds runs of {run.agent} with {changed[0]}={old.get(changed[0])}, "
                f"not {new.get(changed[0])}; choose another --out"
            )
        break
