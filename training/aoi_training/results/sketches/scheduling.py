"""Sketch a policy for plain sources: each source's mean age, and its share of the slots.

With two sources, the sketch also has the decision at each pair of ages.
"""

import numpy as np

from aoi_gym import Policy, Solution
from aoi_gym.agent_api import Array, BaseProblem, Json, StoredPolicy
from aoi_gym.experiment_api import OccupancyMeasure, WrappedPolicy, score_and_steps
from aoi_training.results.sketches.rounding import rounded

SHOWN_SHARE = 0.998
"""The share of the best policy's steps that a map of decisions tries to cover along each side."""

MIN_SIDE, MAX_SIDE = 8, 40
"""The fewest values along a side of that map, if the problem has so many, and the most."""

_MAX_SOURCES = 64


def of_optimum(solution: Solution) -> Json:
    """Choose the sources and the pairs of ages to draw, and return the fields of a `TaskRecord`."""
    problem, steps = solution.problem, occupancy_of(solution)
    sources = shown_sources(len(problem.sources))
    record = {"sources": sources} | _by_source(steps, sources)
    if len(problem.sources) != 2:
        return record
    ages = steps.observations[:, :2].astype(int)
    sides = []
    for source_ages in ages.T:
        cumulative = np.cumsum(np.bincount(source_ages, steps.shares))
        side = np.clip(cumulative.searchsorted(SHOWN_SHARE) + 1, MIN_SIDE, MAX_SIDE)
        sides.append(min(int(side), problem.max_age))
    pairs = np.indices(sides).reshape(2, -1).T + 1.0
    edges = [np.arange(side + 1) + 0.5 for side in sides]
    shares, _ = np.histogramdd(ages, edges, weights=steps.shares)
    return record | {
        "observations": pairs.tolist(),
        "probabilities": rounded(shares.ravel()),
        "picks": _picks(problem, solution.policy, pairs),
    }


def of_policy(
    problem: BaseProblem, policy: StoredPolicy | None, steps: OccupancyMeasure, record: Json
) -> Json:
    """Return the fields of a `Result`."""
    fields = _by_source(steps, record["sources"])
    if policy and record["observations"]:
        fields["picks"] = _picks(problem, policy, np.array(record["observations"]))
    return fields


def occupancy_of(solution: Solution) -> OccupancyMeasure:
    """Find where the best known policy spends its steps."""
    _, steps = score_and_steps(WrappedPolicy.of(solution.problem, solution.policy))
    assert steps
    return steps


def shown_sources(count: int) -> list[int]:
    """Choose all the sources, or an evenly spaced sample if there are many."""
    return np.unique(np.linspace(0, count - 1, _MAX_SOURCES).round().astype(int)).tolist()


def _by_source(steps: OccupancyMeasure, sources: list[int]) -> Json:
    """Return these sources' mean ages and shares. One that is picked sends only if it is ready."""
    ages, ready = np.split(steps.observations, [steps.decisions.shape[1]], axis=1)
    sent = steps.decisions[:, sources] * (ready[:, sources] if ready.size else 1)
    return {
        "ages": rounded(steps.shares @ ages[:, sources]),
        "shares": rounded(steps.shares @ sent),
    }


def _picks(problem: BaseProblem, policy: Policy, ages: Array) -> list[int]:
    """Number the decisions when both are ready: 0 picks neither, 1 and 2 pick one, and 3 both."""
    picks = problem.dynamics.decide(policy(ages), len(ages))
    return (picks @ [1, 2]).tolist()
