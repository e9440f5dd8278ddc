"""Tasks x agents x seeds, in a folder that remembers which runs are done."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from aoi_gym import InputError
from aoi_gym.arrays import Json
from aoi_gym.errors import whole
from aoi_gym.files import PathLike, write_atomically
from aoi_gym.tasks import SUITES
from aoi_training.results import records
from aoi_training.results.merging import load_results
from aoi_training.results.records import Result, Results
from aoi_training.run.folder import RESULT, RunFolder, locked, slug
from aoi_training.run.job import STEPS, Job, plan

Progress = Callable[[int, int, Result | None], None]
"""Is given the runs done, the runs in all, and the run that just ended (None at the start)."""

BENCH_AGENTS = ("ppo", "structured", "zero-wait")
COMPARE_AGENTS = ("ppo", "structured", "zero-wait", "oracle")


def bench(
    tasks: Any = "core",
    agents: Any = BENCH_AGENTS,
    *,
    seeds: int | Iterable[int] = 5,
    steps: int = STEPS,
    track: str | None = None,
    settings: Json | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Runs every agent on every task with every seed, on all cores or on a Dask `cluster`.

    `tasks` is a suite's name, or task names and `Problem`s; `agents` are names, `module:function`s
    and functions. Give either as a dictionary to choose the names. Runs that already succeeded in
    `out` are kept. A run that fails is recorded in `Results.failed`, and the others go on.
    """
    from aoi_training.sweeps.workers import outcomes  # joblib is slow to import

    tasks = SUITES.get(tasks, tasks) if isinstance(tasks, str) else tasks
    planned = plan(tasks, agents, seeds, steps, track, settings)
    jobs = None if jobs is None else whole("jobs", jobs, most=1024)
    with ExitStack() as stack:
        root = Path(stack.enter_context(TemporaryDirectory()) if out is None else out)
        stack.enter_context(locked(root))
        _require_same_tasks(root, planned)
        done = {_place(root, job): RunFolder(_place(root, job)).finished(job) for job in planned}
        missing = sorted((job for job in planned if not done[_place(root, job)]), key=_urgency)
        count = len(planned) - len(missing)
        if progress:
            progress(count, len(planned), None)
        ending = stack.enter_context(closing(outcomes(missing, jobs, cluster))) if missing else ()
        for job, outcome in ending:
            folder = RunFolder(_place(root, job))
            folder.claim(job)
            folder.finish(outcome)
            done[folder.path], count = outcome.results, count + 1
            if progress:
                progress(count, len(planned), outcome.results.runs[0])
        load_results(root / "runs").save_csv(root / "results.csv")

    results = Results()
    for part in filter(None, done.values()):
        records.extend(results, part)
    return results


def compare(
    problem: Any = "LogNormal",
    agents: Any = COMPARE_AGENTS,
    *,
    seeds: int | Iterable[int] = 3,
    out: PathLike | None = None,
    **options: Any,
) -> Results:
    """`bench` on one problem, with its options. Also draws all of `out`'s runs on that problem."""
    from aoi_training.pictures import runs, style

    problems = problem if isinstance(problem, dict) and len(problem) == 1 else [problem]
    results = bench(problems, agents, seeds=seeds, out=out, **options)
    if out is not None:
        (task,) = results.tasks
        figure = runs.comparison(load_results(Path(out) / "runs"), task)
        write_atomically(picture_path(out, task), style.render(figure, "png"))
    return results


def picture_path(out: PathLike, task: str) -> Path:
    return Path(out) / f"{slug(task)}.png"


def _place(root: Path, job: Job) -> Path:
    return root / "runs" / slug(job.task) / slug(job.recipe.name) / f"seed-{job.seed}"


def _urgency(job: Job) -> tuple[int, int]:
    """Seed by seed, so that an unfinished sweep is balanced; the instant runs fill the end."""
    return -job.steps, job.seed


def _require_same_tasks(root: Path, planned: list[Job]) -> None:
    """In one folder a name means one problem or one agent, even for runs not asked for now."""
    for job in {(job.task, job.recipe.name): job for job in planned}.values():
        place = _place(root, job)
        path = next(place.parents[1].glob(f"*/*/{RESULT}"), None)
        if path and job.identity["digest"] not in [
            t.digest for t in records.read(path).tasks.values()
        ]:
            raise InputError(
                f"{root} holds another problem called {job.task!r}; choose another --out"
            )
        for path in root.glob(f"runs/*/{place.parent.name}/*/{RESULT}"):
            earlier = records.read(path)
            if earlier.failed:
                continue
            run = earlier.runs[0]
            if run.preset != job.recipe.variant:
                continue
            old = {"steps": run.steps, "track": run.track} | earlier.settings[run.settings_key]
            new = {"steps": job.steps, "track": job.track} | job.recipe.settings
            if changed := [key for key in old | new if old.get(key) != new.get(key)]:
                raise InputError(
                    f"{root} holds runs of {run.agent} with {changed[0]}={old.get(changed[0])}, "
                    f"not {new.get(changed[0])}; choose another --out"
                )
            break
