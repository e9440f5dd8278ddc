"""A summary of one rollout, from which any metric can be read later without the policy.

A run of a study stores this if its policy cannot be stored or integrated. It is a JSON object:

- "means" maps each metric's name to its mean and the half-width of its 95% interval.
- "tail" describes the metric "violation", the share of time with an age above a limit. It has some
  "limits", the "means" and half-widths ("margins") at each, and the "complete_below" of a `Tail`.
- "notes" maps each metric's name to its warnings.
- "max_age" is the age at which the problem's ages stop growing, or null. The warnings of
  "violation" apply only to limits that are at least this large.
"""

import math
import warnings
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.errors import InputError, warn
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.scoring.metrics import sampling
from aoi_gym.scoring.metrics.measuring import about_missing_peaks
from aoi_gym.scoring.metrics.metric import Metric, metrics_of
from aoi_gym.scoring.metrics.totals import AGE, PEAK_AGE, PENALTY, VIOLATION, Quantity, Tail, Totals
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

_TAIL_SIZE = 400
_DIGITS = 7


def record_metrics(problem: BaseProblem, policy: Any, *, batched: bool | None = None) -> Json:
    """Roll out what an agent returned, and summarise every metric that has a meaning.

    The rollout aims at the accuracy of `measure` for the penalty and the mean age, and `batched`
    means the same as for `measure`. Warnings are stored, and `read_metric` gives them later.
    """
    model = metrics_of(problem)
    names = [name for name in model.names() if not model.why_meaningless(name)]
    max_age = getattr(problem, "max_age", None)

    def watched(batches: sampling.Batches) -> list[Totals]:
        chosen = (name for name in (PENALTY, AGE) if name in names)
        return [model.totals(batches, Quantity(name)).pooled(name) for name in chosen]

    with warnings.catch_warnings(action="ignore"), seeded_global_generators(0):
        wrapped = WrappedPolicy.of_agent(problem, policy)
        wrapped.batched = batched
        batches = sampling.sample(wrapped, watched)

    record: Json = {"means": {}, "notes": {}, "max_age": max_age}
    for name in names:
        quantity = Quantity(name, max_age or 0)
        found = model.notes(batches, quantity, per_source=False)
        if name == VIOLATION:
            record["tail"] = _tail_to_json(model.tail(batches, _TAIL_SIZE))
        else:
            totals = model.totals(batches, quantity)
            found += about_missing_peaks(problem, totals) if name == PEAK_AGE else []
            pooled = totals.pooled(name)
            record["means"][name] = _rounded(np.append(pooled.means, pooled.margins))
        if found:
            record["notes"][name] = found
    return record


def read_metric(record: Json, metric: Metric) -> tuple[float, float, float]:
    """Return a metric's mean and the ends of its 95% interval, and give its stored warnings."""
    is_violation = metric.name == VIOLATION
    if not ("tail" in record if is_violation else metric.name in record["means"]):
        raise InputError(f"this run recorded no {metric.name}, only {', '.join(record['means'])}")
    if not is_violation or metric.limit >= (record["max_age"] or 0):
        for note in record["notes"].get(metric.name, []):
            warn(note)
    if is_violation:
        share, margin = _read_tail(record["tail"], metric.limit)
        return share, max(share - margin, 0.0), min(share + margin, 1.0)
    mean, margin = (math.nan if one is None else one for one in record["means"][metric.name])
    return mean, mean - margin, mean + margin


def _tail_to_json(tail: Tail) -> Json:
    shares = tail.totals.means.clip(0, 1)
    kept = slice(np.count_nonzero(shares) + 1)  # After the first 0, all the shares are 0.
    return {
        "limits": tail.limits[kept].tolist(),
        "means": _rounded(shares[kept]),
        "margins": _rounded(tail.totals.margins[kept]),
        "complete_below": min(tail.complete_below, float(tail.limits[-1])),
    }


def _read_tail(tail: Json, limit: float) -> tuple[float, float]:
    limits = np.array(tail["limits"])
    if limit < limits[0]:
        return 1.0, 0.0
    if limit < tail["complete_below"]:
        limit = limits[limits <= limit][-1]
    share, margin = (float(np.interp(limit, limits, tail[key])) for key in ("means", "margins"))
    return share, margin


def _rounded(values: Array) -> list[float | None]:
    """Shorten some numbers for strict JSON, in which null stands for one that is not finite."""
    return [float(f"{one:.{_DIGITS}g}") if math.isfinite(one) else None for one in values]
