"""Each source's mean age and share of the slots; and for two sources, the picks at each age."""

import numpy as np

from aoi_gym import Policy, Solution
from aoi_gym.agent_api import Array, BaseProblem, Json, StoredPolicy
from aoi_gym.experiment_api import OccupancyMeasure, WrappedPolicy, score_and_steps
from aoi_training.results.sketches.rounding import rounded

_MOST_SOURCES = 64
_LEAST_AGES, _MOST_AGES = 8, 40  # along a side of the plane
_SHOWN_SHARE = 0.998  # of the optimum's steps, which the plane holds


def of_optimum(best: Solution) -> Json:
    """The fields of a `TaskRecord`. Its `observations` are the plane of ages, if there is one."""
    size, wrapped = len(best.problem.sources), WrappedPolicy.of(best.problem, best.policy)
    _, steps = score_and_steps(wrapped)
    assert steps
    sources = np.unique(np.linspace(0, size - 1, _MOST_SOURCES).round().astype(int)).tolist()
    record = {"sources": sources} | _by_source(steps, sources)
    if size != 2:
        return record
    ages = steps.observations[:, :2].astype(int)
    below = (np.cumsum(np.bincount(own, steps.shares)) for own in ages.T)
    sides = np.clip([own.searchsorted(_SHOWN_SHARE) + 1 for own in below], _LEAST_AGES, _MOST_AGES)
    sides = np.minimum(sides, best.problem.max_age)
    edges = [np.arange(side + 1) + 0.5 for side in sides]
    plane = np.indices(sides).reshape(2, -1).T + 1.0
    return record | {
        "observations": plane.tolist(),
        "probabilities": rounded(np.histogramdd(ages, edges, weights=steps.shares)[0].ravel()),
        "picks": _picks(best.problem, best.policy, plane),
    }


def of_policy(
    problem: BaseProblem, policy: StoredPolicy | None, steps: OccupancyMeasure, record: Json
) -> Json:
    """The fields of a `Result`."""
    drawn = _by_source(steps, record["sources"])
    if policy and record["observations"]:
        drawn["picks"] = _picks(problem, policy, np.array(record["observations"]))
    return drawn


def _by_source(steps: OccupancyMeasure, sources: list[int]) -> Json:
    ages, ready = np.split(steps.observations, [steps.decisions.shape[1]], axis=1)
    sent = steps.decisions[:, sources] * (ready[:, sources] if ready.size else 1)
    return {
        "ages": rounded(steps.shares @ ages[:, sources]),
        "shares": rounded(steps.shares @ sent),
    }


def _picks(problem: BaseProblem, policy: Policy, ages: Array) -> list[int]:
    """Where both are ready: 0 for neither, 1 for the first, 2 for the second, and 3 for both."""
    picks = problem.dynamics.decide(policy(ages), len(ages))
    return (picks @ [1, 2]).tolist()
