"""Results: one format for a run, a sweep and the published baselines."""

import math
import statistics
import types
import typing
from collections import defaultdict
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, TypeVar

from aoi_gym.agent_api import Json, short_repr
from aoi_gym.experiment_api import files, printable
from aoi_training.results.task_record import TaskRecord

T = TypeVar("T")

RESULT = "result.json"
"""The file that holds one run's results."""

_MOST_SHOWN = 20

NEAR = 0.01
"""The gap at which `steps_to_1_percent` is read."""


@dataclass(frozen=True)
class Result:
    """One run's final policy, and its score. A failed run has an `error`, and NaN scores."""

    task: str
    agent: str
    seed: int
    track: str
    steps: int  #: the budget
    overrides: Json = field(default_factory=dict)
    error: str | None = None
    average_penalty: float = math.nan
    optimum: float = math.nan
    gap: float = math.nan
    feasible: bool = False
    mean_interval: float = math.nan
    cap_violation: float = math.nan  #: update rate / max_rate - 1, or 0
    steps_used: int = 0
    seconds: float = math.nan  #: of training alone, without scoring and saving
    resumed: bool = False
    curve_steps: list[int] = field(default_factory=list, repr=False)
    curve_gaps: list[float] = field(default_factory=list, repr=False)
    waits: list[float] = field(
        default_factory=list, repr=False
    )  # at the task record's observations
    visits: list[float] = field(default_factory=list, repr=False)  #: the share of its steps at each
    method: str = "integration"  #: or "regret", for a policy that is random or keeps state
    gap_low: float = math.nan  #: with gap_high, the 95% interval by regret; else the gap itself
    gap_high: float = math.nan
    regret: float = math.nan  #: summed over the steps of training, in penalty times time
    free_delays: int = 0  #: seen outside steps, at resets
    unranked: str | None = None  #: why the run had more to learn from than its budget
    preset: str = field(default="", repr=False)  #: "stateful" or "scheduling", or its first one
    against: str = "optimum"  #: or "bound", which `optimum` then is; the true gap is at most `gap`
    notes: list[str] = field(default_factory=list)  #: the warnings that came with its score
    release: str = ""  #: of aoi-gym, which made it
    model: str = field(default="waiting", repr=False)  #: or "scheduling"
    ages: list[float] = field(default_factory=list, repr=False)  #: as in the task record
    shares: list[float] = field(default_factory=list, repr=False)
    picks: list[int] = field(default_factory=list, repr=False)

    @property
    def gap_name(self) -> str:
        return "gap" if self.against == "optimum" else "gap to the bound"

    @property
    def label(self) -> str:
        """The agent's name, with any settings that differ from its preset."""
        changes = ", ".join(f"{key}={value}" for key, value in sorted(self.overrides.items()))
        return f"{self.agent} ({changes})" if changes else self.agent

    @property
    def settings_key(self) -> str:
        """Where `Results.settings` has this run's."""
        return f"{self.label}, {self.preset} preset" if self.preset else self.label

    @property
    def steps_to_1_percent(self) -> int | None:
        """The first point of the learning curve within 1% of the optimum."""
        curve = zip(self.curve_steps, self.curve_gaps, strict=True)
        return next((steps for steps, gap in curve if gap <= NEAR), None)

    def row(self) -> Json:
        """The result as `--json` and the CSV give it."""
        return {one.name: getattr(self, one.name) for one in fields(self) if one.repr} | {
            "status": "failed" if self.error else "ok",
            "update_rate": 1 / self.mean_interval,
            "steps_to_1_percent": self.steps_to_1_percent,
        }


@dataclass
class Results:
    """Runs, with what it takes to draw them and to make them again."""

    runs: list[Result] = field(default_factory=list)
    tasks: dict[str, TaskRecord] = field(default_factory=dict, repr=False)
    settings: dict[str, Json] = field(default_factory=dict, repr=False)  #: by `settings_key`
    commands: list[str] = field(default_factory=list, repr=False)
    versions: list[dict[str, str]] = field(default_factory=list, repr=False)

    def __repr__(self) -> str:
        """A few lines at most, whatever the number of runs."""
        failed = f", {len(self.failed)} failed" if self.failed else ""
        lines = [f"Results: {len(self.runs):,} runs on {len(self.tasks)} tasks{failed}"]
        gaps = defaultdict(list)
        for run in self.runs:
            gaps[run.label, run.track, run.gap_name].append(
                math.inf if math.isnan(run.gap) else run.gap
            )
        for (label, track, gap), own in list(gaps.items())[:_MOST_SHOWN]:
            name = f"{printable(label)[:40]} ({track})"
            lines.append(f"  {name:28} median {gap} {statistics.median(own):z9.3%} of {len(own):,}")
        if len(gaps) > _MOST_SHOWN:
            lines.append(f"  and {len(gaps) - _MOST_SHOWN:,} more agents")
        return "\n".join(lines)

    @property
    def failed(self) -> list[Result]:
        return [run for run in self.runs if run.error]

    def rows(self) -> list[Json]:
        """One flat dictionary a run, ready for `pandas.DataFrame`."""
        return [run.row() for run in self.runs]

    def save(self, path: files.PathLike) -> None:
        """Writes one JSON file, which `load_results` and `aoi-gym report` read."""
        tasks = {name: vars(task) for name, task in self.tasks.items()}
        body = vars(self) | {"tasks": tasks, "runs": [vars(run) for run in self.runs]}
        files.write_document(path, "results", body)

    def save_csv(self, path: files.PathLike) -> None:
        rows = [
            row
            | {"overrides": files.strict_json(row["overrides"]) if row["overrides"] else ""}
            | {"notes": "; ".join(row["notes"])}
            for row in self.rows()
        ]
        files.write_atomically(path, files.csv_table(rows[0], (row.values() for row in rows)))


def read(path: files.PathLike) -> Results:
    with files.read_document(path, "results") as body:
        results = _typed(Results, body)
        for name, task in results.tasks.items():
            if not _is_whole_task(task):
                raise ValueError(f"the task {short_repr(name)} is incomplete")
        for run in results.runs:
            if not _is_whole_run(run, results.tasks[run.task]):
                raise ValueError(
                    f"the run of {short_repr(run.agent)} with seed {run.seed} is incomplete"
                )
        if not results.runs:
            raise ValueError("it holds no runs")
        results.runs = [_migrated(run, results) for run in results.runs]
        return results


def _is_whole_task(task: TaskRecord) -> bool:
    points, sources = len(task.observations), len(task.sources)
    drawn = task.picks if sources else task.waits
    is_even = points == len(task.probabilities) == len(drawn)
    return is_even and sources == len(task.ages) == len(task.shares) and points + sources > 0


def _is_whole_run(run: Result, task: TaskRecord) -> bool:
    points = len(task.observations)
    if len(run.curve_steps) != len(run.curve_gaps):
        return False
    # A policy that is no fixed function of the observation has no waits or picks to draw.
    may_lack_waits = run.method == "regret" or task.state or task.sources
    has_waits = len(run.waits) == points or (not run.waits and bool(may_lack_waits))
    has_sources = len(run.ages) == len(run.shares) == len(task.sources)
    has_points = {len(run.visits), len(run.picks)} <= {0, points}
    return bool(run.error) or (has_waits and has_sources and has_points and run.mean_interval > 0)


def _migrated(run: Result, results: Results) -> Result:
    """Version 1 stored no interval for an integrated gap; before 3, only files named a release."""
    if math.isnan(run.gap_low):
        run = replace(run, gap_low=run.gap, gap_high=run.gap)
    if not run.release:
        releases = {versions.get("aoi-gym", "") for versions in results.versions}
        run = replace(run, release=" or ".join(sorted(releases)))
    return run


def extend(results: Results, more: Results) -> None:
    """Adds runs whose names are known not to clash."""
    results.runs += more.runs
    results.tasks |= more.tasks
    results.settings |= more.settings
    results.commands += [one for one in more.commands if one not in results.commands]
    results.versions += [one for one in more.versions if one not in results.versions]


_hints = cache(typing.get_type_hints)


def _typed(kind: type[T], value: Any) -> T:
    """Stored JSON as an annotated type. Null stands for a float that is not finite."""
    if kind is float and (value is None or type(value) in (int, float)):
        return typing.cast(T, math.nan if value is None else float(value))
    if type(value) is kind or kind is Any:
        return value
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    built: Any
    if origin is types.UnionType:
        built = None if value is None else _typed(inner[0], value)
    elif origin is list and type(value) is list:
        built = [_typed(inner[0], item) for item in value]
    elif origin is dict and type(value) is dict:
        built = {key: _typed(inner[1], item) for key, item in value.items()}
    elif kind in (Results, Result, TaskRecord) and type(value) is dict:
        built = kind(**{key: _typed(_hints(kind)[key], item) for key, item in value.items()})  # type: ignore[arg-type]
    else:
        raise TypeError(f"{short_repr(value)} is no {kind.__name__}")
    return built
