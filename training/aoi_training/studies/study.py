"""The result of a study, and how it is collected from the runs."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import Metric
from aoi_training.results import summary
from aoi_training.results.records import Results
from aoi_training.studies.curves import OPTIMUM, CurvePoint, agent_point, optimum_point
from aoi_training.studies.planning import Plan
from aoi_training.studies.variation import show
from aoi_training.sweeps.sweep import StoredRun, results_of

ILL_POSED = "ill-posed"


@dataclass(repr=False)
class Study(Results):
    """The results of `compare` with `vary` or `metric`. It has everything that `Results` has.

    Attributes:
        runs: A `Result` for each run. If the key belongs to the problem, its task is named after
            its value, as in "loss=0.2".
        tasks: As in `Results`.
        settings: As in `Results`.
        commands: As in `Results`.
        versions: As in `Results`.
        key: The key that was varied, or None if there was none.
        metric: The metric, such as "age".
        notes: A line for each value at which the problem is ill-posed, and for each warning.
        figure: The Matplotlib figure, to show or to change, or None if no key was varied.

    Example:
        >>> sources = aoi_gym.Scheduling([{"count": 2}])
        >>> vary = {"loss": [0, 0.5]}
        >>> study = aoi_training.compare(sources, ["max-age"], vary=vary, metric="age", jobs=1)
        >>> [round(row["mean"], 2) for row in study.curves if row["agent"] == "max-age"]
        [1.5, 3.0]
    """

    key: str | None = None
    metric: str = "penalty"
    notes: list[str] = field(default_factory=list)
    figure: Any = None
    _points: list[CurvePoint] = field(default_factory=list)

    @property
    def curves(self) -> list[Json]:
        """The rows of study.csv, ready for `pandas.DataFrame`.

        There is one for each value and agent, with the keys "value", "agent", "mean", "low" and
        "high". The last three are None where a curve has a gap. The optimum's rows have the agent
        "optimum", or "bound" where a lower bound stands in for it.
        """
        return [point.row() for point in self._points]


def points_of(study: Study) -> list[CurvePoint]:
    """Return a study's rows with all that its table and its figure show about them."""
    return study._points


def collect(plan: Plan, runs: list[StoredRun], metric: Metric, agents: list[str]) -> Study:
    """Measure every agent at every value, and give the warnings that come with the numbers.

    Args:
        plan: The study.
        runs: The run of each of its jobs, in the order of `plan.sweeps`.
        metric: What to measure.
        agents: The agents' names, in the order in which they are to be shown.
    """
    planned = (job for jobs in plan.sweeps.values() for job in jobs)
    position_of = {id(job): position for position, job in enumerate(planned)}

    # If a setting or the budget is varied, the values share their problem and some of their runs.
    # The caches measure each of those only once.
    @cache
    def of_runs(positions: tuple[int, ...]) -> CurvePoint:
        return agent_point([runs[position] for position in positions], metric)

    of_optimum = cache(partial(optimum_point, metric=metric))

    rows = []
    for point in plan.points:
        found: list[CurvePoint | None] = []
        reason = "left out" if point.problem else ILL_POSED
        for agent in agents:
            positions = tuple(position_of[id(j)] for j in point.jobs if j.agent.name == agent)
            found.append(of_runs(positions) if positions else CurvePoint(agent, why_missing=reason))
        no_optimum = CurvePoint(OPTIMUM, why_missing=reason)
        found.append(of_optimum(point.problem) if point.problem else no_optimum)
        rows += [replace(row, value=point.value) for row in found if row]

    results = results_of(runs)
    notes = _notes_of(plan.key, rows) + _changed_code_notes(results)
    for note in notes:
        warnings.warn(note, stacklevel=5)
    notes = ill_posed_notes(plan) + notes
    return Study(**vars(results), key=plan.key, metric=metric.text, notes=notes, _points=rows)


def ill_posed_notes(plan: Plan) -> list[str]:
    """Say why the problem is ill-posed, for each value at which it is."""
    return [
        f"{plan.key}={show(point.value)} is {ILL_POSED}: {point.why_ill_posed}"
        for point in plan.points
        if point.problem is None
    ]


def _notes_of(key: str | None, rows: list[CurvePoint]) -> list[str]:
    """Make one line of each note of an agent, with all the values at which it came."""
    values = defaultdict(list)
    for row in rows:
        for note in row.notes:
            values[row.agent, note].append(show(row.value))
    return [
        f"{agent} at {key}={', '.join(shown)}: {note}" if key else f"{agent}: {note}"
        for (agent, note), shown in values.items()
    ]


def _changed_code_notes(results: Results) -> list[str]:
    """Name the agents whose curves join the runs of several versions of their code."""
    by_agent = summary.grouped(results.runs, lambda result: result.agent)
    versions = {agent: {run.code_version for run in group} for agent, group in by_agent.items()}
    return [
        f"the curve of {agent} joins runs of {len(found)} versions of its code"
        for agent, found in versions.items()
        if len(found) > 1
    ]
