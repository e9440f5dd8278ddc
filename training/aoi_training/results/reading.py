"""Reading a results file of any release into the records, and checking that it is whole."""

import math
import types
import typing
from dataclasses import is_dataclass, replace
from functools import cache
from typing import Any, TypeVar

from aoi_gym.agent_api import short_repr
from aoi_gym.experiment_api import files
from aoi_training.results.records import Result, Results
from aoi_training.results.task_record import TaskRecord

T = TypeVar("T")


def read_results(path: files.PathLike) -> Results:
    """Read a results file of any release, and raise an `InputError` if it is damaged."""
    with files.read_document(path, "results") as body:
        results = _from_json(Results, body)
        for name, task in results.tasks.items():
            if not _is_complete_task(task):
                raise ValueError(f"the task {short_repr(name)} is incomplete")
        for run in results.runs:
            if not _is_complete_run(run, results.tasks[run.task]):
                raise ValueError(
                    f"the run of {short_repr(run.agent)} with seed {run.seed} is incomplete"
                )
        if not results.runs:
            raise ValueError("it holds no runs")
        results.runs = [_migrated(run, results) for run in results.runs]
        return results


def _is_complete_task(task: TaskRecord) -> bool:
    """Check that a task has something to draw, and that its lists have matching lengths."""
    points, sources = len(task.observations), len(task.sources)
    actions = task.picks if sources else task.waits
    points_match = points == len(task.probabilities) == len(actions)
    sources_match = sources == len(task.ages) == len(task.shares)
    return points_match and sources_match and points + sources > 0


def _is_complete_run(run: Result, task: TaskRecord) -> bool:
    """Check that a run's lists have the lengths that its task calls for."""
    if len(run.curve_steps) != len(run.curve_gaps):
        return False
    if run.error:
        return True
    points = len(task.observations)
    # A policy that is random or has a memory has no waits or picks to draw.
    may_lack_waits = bool(run.method == "regret" or task.state or task.sources)
    waits_match = len(run.waits) == points or (not run.waits and may_lack_waits)
    sources_match = len(run.ages) == len(run.shares) == len(task.sources)
    points_match = {len(run.visits), len(run.picks)} <= {0, points}
    return waits_match and sources_match and points_match and run.mean_interval > 0


def _migrated(run: Result, results: Results) -> Result:
    """Fill in the fields that older versions of the format did not store."""
    if math.isnan(run.gap_low):  # Version 1 stored no interval for an exact gap.
        run = replace(run, gap_low=run.gap, gap_high=run.gap)
    if not run.release:  # Before version 3, only the file as a whole named its releases.
        releases = {versions.get("aoi-gym", "") for versions in results.versions}
        run = replace(run, release=" or ".join(sorted(releases)))
    return run


_type_hints = cache(typing.get_type_hints)


def _from_json(annotation: type[T], value: Any) -> T:
    """Convert parsed JSON to an annotated type, and raise a `TypeError` if it does not fit.

    A float that was not finite is stored as null, and comes back as NaN.
    """
    if annotation is float and (value is None or type(value) in (int, float)):
        return typing.cast(T, math.nan if value is None else float(value))
    if type(value) is annotation or annotation is Any:
        return value
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    converted: Any
    if origin is types.UnionType:  # The records have unions only of the form `X | None`.
        converted = None if value is None else _from_json(inner[0], value)
    elif origin is list and type(value) is list:
        converted = [_from_json(inner[0], item) for item in value]
    elif origin is tuple and type(value) is list and len(value) == len(inner):
        converted = tuple(map(_from_json, inner, value))
    elif origin is dict and type(value) is dict:
        converted = {key: _from_json(inner[1], item) for key, item in value.items()}
    elif is_dataclass(annotation) and type(value) is dict:
        hints = _type_hints(annotation)
        converted = annotation(**{key: _from_json(hints[key], item) for key, item in value.items()})
    else:
        raise TypeError(f"{short_repr(value)} is not a {annotation.__name__}")
    return converted
