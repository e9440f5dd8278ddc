"""A search over one agent's settings. Each trial is a small sweep in a folder of its own."""

import json
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_agents import registry
from aoi_gym import InputError
from aoi_gym.agent_api import Json, check_integer, short_repr, unknown_name_error
from aoi_gym.experiment_api import PathLike
from aoi_training.results import records, stats, summary
from aoi_training.results.records import RESULT
from aoi_training.results.task_record import record_of
from aoi_training.run.job import STEPS, Tasks, plan, setting_value
from aoi_training.sweeps.sweep import folder_or_scratch, run_sweep, with_stored_presets
from aoi_training.sweeps.workers import Workers

TUNING_SEEDS = range(100, 102)
PUBLISHED_SEEDS = range(10)
_FLOOR, _CEILING = 1e-6, 1e6  # of a gap, whose logarithm the sampler sees


@dataclass(frozen=True)
class Trial:
    settings: Json
    gap: float  # the interquartile mean over tasks and seeds; infinite if it failed
    error: str | None = None
    against: str = "optimum"  # or "bound"


@dataclass(frozen=True)
class Tuning:
    trials: list[Trial]

    @property
    def best(self) -> Trial:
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
    progress: Callable[[int, Trial], None] | None = None,
) -> Tuning:
    """Tries `trials` settings, as Optuna's TPE sampler picks them. The rest is as for `bench`.

    `space` gives each setting "LOW:HIGH", "LOW:HIGH:log" or a list of choices. Our own agents have
    a default one. With `out`, the same call goes on where it stopped, and more trials extend it.
    """
    optuna, recipe, seeds = _optuna(), registry.find(agent), list(seeds)
    # What is wrong for all trials is an error now.
    first_jobs = plan(tasks, agent, seeds, steps, track, settings)
    if len({record_of(job.problem).against for job in first_jobs}) > 1:
        raise InputError(
            "exact gaps and gaps to a bound cannot be pooled; tune on one kind of task"
        )
    fixed = {key.rpartition(".")[2]: value for key, value in (settings or {}).items()}
    accepted = set().union(*(job.recipe.accepts() for job in first_jobs))
    space = space or {k: v for k, v in recipe.space.items() if k in accepted - fixed.keys()}
    if not space:
        offered = ", ".join(sorted(accepted)) or "none, as no parameter has a default"
        raise InputError(f"give {recipe.name} a --space KEY=LOW:HIGH; its settings are {offered}")
    for key in space:
        if key not in accepted:
            raise unknown_name_error("setting", key, sorted(accepted))
    ranges = {key: _distribution(optuna.distributions, key, one) for key, one in space.items()}
    if both := sorted(fixed.keys() & space.keys()):
        warnings.warn(f"{both[0]} is both set and searched; it is searched", stacklevel=2)
    if set(seeds) & set(PUBLISHED_SEEDS):
        warnings.warn("tuning on seeds that you will publish flatters the result", stacklevel=2)

    def tried(chosen: Json, folder: Path, workers: Workers) -> Trial:
        try:
            planned = plan(tasks, agent, seeds, steps, track, chosen, quiet=True)
        except InputError as error:
            return Trial(chosen, math.inf, str(error))
        runs = run_sweep(with_stored_presets(planned, folder.parent), folder, workers).runs
        faults = [run.error or run.unranked for run in runs if run.error or run.unranked]
        gap = math.inf if faults else stats.interquartile_mean(summary.table(runs)).value
        return Trial(chosen, gap, faults[0] if faults else None, runs[0].against)

    done: list[Trial] = []
    with Workers(jobs, cluster, timeout) as workers, folder_or_scratch(out) as root:
        for count in range(check_integer("trials", trials, at_most=10_000)):
            folder = root / f"trial-{count}"
            chosen = fixed | (_stored(folder, ranges, fixed) or _suggested(optuna, ranges, done))
            earlier = next((trial for trial in done if trial.settings == chosen), None)
            done.append(earlier or tried(chosen, folder, workers))
            if progress:
                progress(count, done[-1])
    return Tuning(done)


def _suggested(optuna: Any, ranges: Json, done: list[Trial]) -> Json:
    """A function of the trials so far alone, so that a resumed search goes on as it would have."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=len(done), n_startup_trials=6)
    )
    optuna.logging.set_verbosity(verbosity)
    for trial in done:
        params = {key: _for_optuna(trial.settings[key], one) for key, one in ranges.items()}
        value = math.log(min(max(trial.gap, _FLOOR), _CEILING))
        study.add_trial(optuna.trial.create_trial(params=params, distributions=ranges, value=value))
    chosen = study.ask(ranges).params
    for key, one in ranges.items():
        if hasattr(one, "choices"):
            chosen[key] = json.loads(chosen[key])
        elif isinstance(chosen[key], float):  # short enough to type
            chosen[key] = min(max(float(f"{chosen[key]:.4g}"), one.low), one.high)
    return chosen


def _for_optuna(value: Any, distribution: Any) -> Any:
    """Choices are kept as JSON text, since they may be lists."""
    return json.dumps(value) if hasattr(distribution, "choices") else value


def _stored(folder: Path, ranges: Json, fixed: Json) -> Json | None:
    path = next(folder.rglob(RESULT), None)
    if path is None:
        return None
    chosen = {
        k: v
        for k, v in records.read(path).runs[0].overrides.items()
        if k not in fixed or k in ranges
    }

    def is_within(value: Any, one: Any) -> bool:
        if hasattr(one, "choices"):
            return json.dumps(value) in one.choices
        return isinstance(value, int | float) and one.low <= value <= one.high

    if chosen.keys() != ranges.keys() or not all(is_within(chosen[k], ranges[k]) for k in ranges):
        raise InputError(f"{folder.parent} holds a search of another space; choose another --out")
    return chosen


def _distribution(kinds: Any, key: str, given: Any) -> Any:
    if isinstance(given, str) and ":" not in given:
        given = [setting_value(choice.strip()) for choice in given.split(",")]
    if not isinstance(given, str):
        return kinds.CategoricalDistribution([json.dumps(choice) for choice in given])
    low, high, *scale = (setting_value(part.strip()) for part in given.split(":"))
    is_whole = type(low) is type(high) is int
    try:
        if scale not in ([], ["log"]) or not math.isfinite(high - low):
            raise ValueError("write LOW:HIGH, LOW:HIGH:log or A,B,C")
        kind = kinds.IntDistribution if is_whole else kinds.FloatDistribution
        return kind(low, high, log=bool(scale))
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot search {key} over {short_repr(given)}: {error}") from None


def _optuna() -> Any:
    try:
        import optuna
    except ImportError:
        raise InputError("tune is an extra; add it with pip install optuna") from None
    return optuna
