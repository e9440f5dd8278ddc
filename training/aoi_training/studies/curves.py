"""Reading a metric from a study's runs, with no further training.

The penalty and the gap are in each run's result. Any other metric is computed from the stored
policy, exactly. A policy that cannot be stored or scored exactly is rolled out when its run ends,
and the run keeps a summary from which every metric can be read.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from aoi_agents.registry import REFERENCE
from aoi_gym import InputError, load_policy, measure
from aoi_gym.agent_api import BaseProblem, Json, cached_solution
from aoi_gym.experiment_api import Metric, parse_metric, read_metric, record_metrics
from aoi_training.results import stats, summary
from aoi_training.results.records import Result
from aoi_training.run.execution import summarise_metrics
from aoi_training.run.folder import POLICY
from aoi_training.sweeps.sweep import StoredRun

OPTIMUM, BOUND = "optimum", "bound"
COLUMNS = ("value", "agent", "mean", "low", "high")

MINIMISED = ("penalty", "gap")
"""The metrics that the optimal policy minimises. Other policies may beat it on any other."""

_Interval = tuple[float, float, float]
"""A mean, and the low and high ends of its 95% interval."""


@dataclass(frozen=True)
class CurvePoint:
    """The metric of one agent at one value.

    Attributes:
        agent: The agent's name, or "optimum" or "bound".
        value: The value of the parameter that the study varies.
        mean: The metric, as a mean over a learner's seeds. It is None if the point is missing.
        low: The low end of the spread.
        high: Its high end.
        spread: Whether those are the ends of a 95% interval or of the range over too few seeds.
            It is "none" if the mean is exact.
        why_missing: A word or two on why there is no mean, such as "failed".
        breaks_cap: Whether a policy sends more often than the problem's rate cap allows.
        notes: The warnings that came with this point.
    """

    agent: str
    value: Any = None
    mean: float | None = None
    low: float | None = None
    high: float | None = None
    spread: stats.Spread = "none"
    why_missing: str = ""
    breaks_cap: bool = False
    notes: tuple[str, ...] = ()

    def row(self) -> Json:
        """Return the point as a row of study.csv."""
        return {column: getattr(self, column) for column in COLUMNS}


def optimum_point(problem: BaseProblem, metric: Metric) -> CurvePoint | None:
    """Return the optimal policy's metric, or the bound, or None if the metric has no bound."""
    solution = cached_solution(problem)
    point = CurvePoint(OPTIMUM if solution.exact else BOUND)
    if metric.name in MINIMISED:
        mean = solution.average_penalty if metric.name == "penalty" else 0.0
        return replace(point, mean=mean, low=mean, high=mean)
    if not solution.exact:
        return None
    return _measured(point, [partial(_of_policy, problem, solution.policy, metric)], learns=False)


def agent_point(runs: Sequence[StoredRun], metric: Metric) -> CurvePoint:
    """Return the metric of one agent's runs at one value."""
    results = [run.results.runs[0] for run in runs]
    point = CurvePoint(results[0].agent)
    if errors := [result.error for result in results if result.error]:
        # The mean of the other seeds would flatter an agent that sometimes diverges.
        note = f"{len(errors)} of {summary.counted(len(runs), 'run')} failed: {errors[0]}"
        return replace(point, why_missing="failed", notes=(note,))
    notes = [note for result in results for note in result.notes]
    notes += [f"it is unranked, since {result.unranked}" for result in results if result.unranked]
    breaks_cap = not all(result.feasible for result in results)
    point = replace(point, breaks_cap=breaks_cap, notes=tuple(notes))
    readers = [partial(_of_run, run, metric) for run in runs]
    return _measured(point, readers, learns=results[0].track != REFERENCE)


def _measured(
    point: CurvePoint, readers: Sequence[Callable[[], _Interval]], learns: bool
) -> CurvePoint:
    """Fill in a point from a function for each seed, and keep their warnings as its notes."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            intervals = [read() for read in (readers if learns else readers[:1])]
    except InputError as error:
        return replace(point, why_missing="undefined", notes=(*point.notes, str(error)))
    notes = dict.fromkeys([*point.notes, *(str(warning.message) for warning in caught)])
    point = replace(point, notes=tuple(notes))
    if any(math.isnan(mean) for mean, _, _ in intervals):
        return replace(point, why_missing="undefined")
    spread: stats.Spread
    if learns:
        mean, low, high, spread = stats.mean_over_seeds(mean for mean, _, _ in intervals)
    else:
        mean, low, high = intervals[0]
        spread = "none" if low == high else "interval"
    return replace(point, mean=mean, low=low, high=high, spread=spread)


def _of_run(run: StoredRun, metric: Metric) -> _Interval:
    """Read one run's metric."""
    result, job = run.results.runs[0], run.job
    if metric.name in MINIMISED:
        return _score_of(result, as_gap=metric.name == "gap")
    if result.metrics:
        return read_metric(result.metrics, metric)
    if run.folder.has(POLICY):
        return _of_policy(job.problem, load_policy(run.folder.path / POLICY), metric)
    # The run is from a command that asked for no metric, and so it stored no summary.
    if job.track == REFERENCE and callable(job.agent.source):
        policy = job.agent.source(job.problem, **job.agent.settings)
        return read_metric(summarise_metrics(job, policy), metric)
    raise InputError(
        f"the policy of {run.folder.path} could not be stored, and its run recorded no metrics; "
        "choose another --out to train it again"
    )


def _of_policy(problem: BaseProblem, policy: Any, metric: Metric) -> _Interval:
    """Measure a stored policy, exactly unless the problem is too large for that."""
    if not problem.evaluator.can_integrate:
        return read_metric(record_metrics(problem, policy), metric)
    mean = measure(problem, policy, metric.text)
    return mean, mean, mean


def _score_of(result: Result, as_gap: bool) -> _Interval:
    """Return a run's penalty or gap, from its score or its summary, whichever is more accurate.

    A learner's comes from its score. A reference policy has no seeds to average over, so the
    estimate with the narrower interval is taken. The summary's rollout is much longer, but the
    score compares each action with the best one, which has less noise for a nearly optimal policy.
    """
    penalty, gap, optimum = result.average_penalty, result.gap, result.optimum
    if result.method == "integration":
        return (gap, gap, gap) if as_gap else (penalty, penalty, penalty)
    # A gap is penalty / optimum - 1, so this turns the gap's interval into the penalty's.
    low, high = (penalty + (end - gap) * optimum for end in (result.gap_low, result.gap_high))
    if result.track == REFERENCE and result.metrics:
        longer = read_metric(result.metrics, parse_metric("penalty"))
        if not high - low < longer[2] - longer[1] and (optimum or not as_gap):
            penalty, low, high = longer
            if as_gap:
                return penalty / optimum - 1, low / optimum - 1, high / optimum - 1
    return (gap, result.gap_low, result.gap_high) if as_gap else (penalty, low, high)
