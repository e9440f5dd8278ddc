"""A search over one agent's settings. Each trial is a small sweep in a folder of its own."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aoi_gym import InputError
from aoi_gym.agent_api import Json, check_integer, unknown_name_error
from aoi_gym.experiment_api import PathLike
from aoi_training.results import stats, summary
from aoi_training.results.reading import read_results
from aoi_training.results.records import RESULT
from aoi_training.results.task_record import record_of
from aoi_training.run.job import STEPS, Job, plan
from aoi_training.run.naming import Tasks, named_problems
from aoi_training.sweeps.search_space import SearchSpace
from aoi_training.sweeps.sweep import run_sweep
from aoi_training.sweeps.sweep_folder import locked_or_temporary, with_stored_presets
from aoi_training.sweeps.workers import Workers

TUNING_SEEDS = range(100, 102)
PUBLISHED_SEEDS = range(10)
_MAX_TRIALS = 10_000


@dataclass(frozen=True)
class TuningTrial:
    """One choice of settings, and how well it did.

    Attributes:
        settings: The settings, both those that were searched and those that were fixed.
        gap: The interquartile mean of the gaps over tasks and seeds. It is infinite after an error.
        error: Why a run of the trial failed, or how it exceeded its budget, or None.
        against: "optimum", or "bound" if the gaps are to a lower bound.
        notes: The warnings that came with the scores of its runs.
    """

    settings: Json
    gap: float
    error: str | None = None
    against: str = "optimum"
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Tuning:
    """The result of a search.

    Attributes:
        trials: The trials, in the order in which they were made.
    """

    trials: list[TuningTrial]

    @property
    def best(self) -> TuningTrial:
        """The trial with the smallest gap."""
        return min(self.trials, key=lambda trial: trial.gap)


def tune(
    agent: str | Callable[..., Any],
    tasks: Tasks = "core",
    space: Mapping[str, Any] | None = None,
    *,
    trials: int = 20,
    seeds: Iterable[int] = TUNING_SEEDS,
    steps: int = STEPS,
    track: str | None = None,
    settings: Json | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    progress: Callable[[int, TuningTrial], None] | None = None,
) -> Tuning:
    """Search for the settings that give an agent its smallest gap, with Optuna's TPE sampler.

    A finite space is covered before any choice is repeated, and a repeated choice is not run again.

    Args:
        agent: The name of a built-in agent, a function, or a "module:function".
        tasks: The tasks on which each trial runs, as for `bench`.
        space: For each setting to search, "LOW:HIGH", "LOW:HIGH:log" or a list of choices. A range
            holds whole numbers if both its ends are. Built-in learners have a default space.
        trials: How many choices of settings to try.
        seeds: The seeds of each trial's runs. They should not be those that you will publish.
        steps: Each run's budget of environment steps.
        track: "blind" or "priced", as for `bench`.
        settings: Settings to hold fixed. They are left out of the default space.
        out: A folder in which to store the trials. The same call then goes on where it stopped,
            and a call with more `trials` extends the search.
        jobs: How many runs to do at a time. The default is one for each core.
        cluster: The address of a Dask scheduler to run on.
        timeout: The seconds after which a run is stopped, which fails its trial.
        progress: A function that is called with each trial's number, from 0, and the trial.

    Returns:
        An object with a list of `trials`, and the `best` of them. Each has `settings` and a `gap`,
        which is the interquartile mean over the tasks and seeds.

    Raises:
        InputError: If an argument is wrong, Optuna is not installed, or `out` holds another search.

    Example:
        >>> space = {"n_envs": [10]}
        >>> tuning = aoi_training.tune("structured", "TwoState", space, trials=1, steps=200, jobs=1)
        >>> tuning.best.settings
        {'n_envs': 10}
    """
    seeds, problems = list(seeds), named_problems(tasks)
    # Planning once up front turns whatever would fail every trial into an error.
    sample_jobs = plan(problems, agent, seeds, steps, track, settings)
    if len({record_of(job.problem).against for job in sample_jobs}) > 1:
        raise InputError(
            "exact gaps and gaps to a bound cannot be pooled; tune on one kind of task"
        )
    # There is only one agent, so "ppo.gamma" means the same as "gamma".
    fixed = {key.rpartition(".")[2]: value for key, value in (settings or {}).items()}
    space = _checked_space(space, sample_jobs, fixed)
    search_space = SearchSpace(space)
    if both := sorted(fixed.keys() & space.keys()):
        warnings.warn(f"{both[0]} is both set and searched; it is searched", stacklevel=2)
    fixed = {key: value for key, value in fixed.items() if key not in space}
    if set(seeds) & set(PUBLISHED_SEEDS):
        warnings.warn("tuning on seeds that you will publish flatters the result", stacklevel=2)

    def run_trial(chosen: Json, folder: Path, workers: Workers) -> TuningTrial:
        try:
            planned = plan(problems, agent, seeds, steps, track, chosen, quiet=True)
        except InputError as error:
            return TuningTrial(chosen, math.inf, str(error))
        runs = run_sweep(with_stored_presets(planned, folder.parent), folder, workers).runs
        first_error = next(filter(None, (run.error or run.unranked for run in runs)), None)
        gap = math.inf if first_error else stats.interquartile_mean(summary.table(runs)).value
        notes = list(dict.fromkeys(note for run in runs for note in run.notes))
        return TuningTrial(chosen, gap, first_error, runs[0].against, notes)

    done: list[TuningTrial] = []
    with Workers(jobs, cluster, timeout) as workers, locked_or_temporary(out) as root:
        for number in range(check_integer("trials", trials, at_most=_MAX_TRIALS)):
            folder = root / f"trial-{number}"
            searched = _stored_choice(folder, search_space, fixed)
            if searched is None:
                searched = search_space.suggest([(trial.settings, trial.gap) for trial in done])
            chosen = fixed | searched
            earlier = next((trial for trial in done if trial.settings == chosen), None)
            done.append(earlier or run_trial(chosen, folder, workers))
            if progress:
                progress(number, done[-1])
    return Tuning(done)


def _checked_space(
    space: Mapping[str, Any] | None, jobs: list[Job], fixed: Json
) -> Mapping[str, Any]:
    """Return the given space or the agent's default one, if the agent has all its settings."""
    agent = jobs[0].agent
    accepted = set().union(*(job.agent.accepts() for job in jobs))
    if not space:
        space = {key: one for key, one in agent.space.items() if key in accepted - fixed.keys()}
    if not space:
        offered = ", ".join(sorted(accepted)) or "none, as no parameter has a default"
        raise InputError(f"give {agent.name} a --space KEY=LOW:HIGH; its settings are {offered}")
    for key in space:
        if key not in accepted:
            raise unknown_name_error("setting", key, sorted(accepted))
    return space


def _stored_choice(folder: Path, space: SearchSpace, fixed: Json) -> Json | None:
    """Return the searched settings of the trial in a folder, or None if it has no result yet."""
    path = next(folder.rglob(RESULT), None)
    if path is None:
        return None
    overrides = read_results(path).runs[0].overrides
    searched = {key: value for key, value in overrides.items() if key not in fixed}
    if searched not in space:
        raise InputError(f"{folder.parent} holds a search of another space; choose another --out")
    return searched
