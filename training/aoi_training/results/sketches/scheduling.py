"""Sketch a scheduling policy for sources whose state is only their age.

The sketch has each source's mean age, and the share of the slots in which that source sends. With
two sources, it also has a map of the decision at each pair of ages.
"""

import numpy as np

from aoi_gym import Policy, Solution
from aoi_gym.agent_api import Array, BaseProblem, Json, StoredPolicy
from aoi_gym.experiment_api import OccupancyMeasure, WrappedPolicy, score_and_steps
from aoi_training.results.sketches.rounding import rounded

SHOWN_SHARE = 0.998
"""The share of the best policy's steps that a map of decisions tries to cover along each side."""

MIN_SIDE, MAX_SIDE = 8, 40
"""The limits on the number of values along a side of that map. A small problem may have fewer."""

_MAX_SOURCES = 64


def of_optimum(solution: Solution) -> Json:
    """Choose the sources and the pairs of ages to draw, and return the fields of a `TaskRecord`."""
    problem, occupancy = solution.problem, occupancy_of(solution)
    sources = shown_sources(len(problem.sources))
    record = {"sources": sources} | _by_source(occupancy, sources)
    if len(problem.sources) != 2:
        return record
    ages = occupancy.observations[:, :2].astype(int)
    sides = []
    for source_ages in ages.T:
        cumulative = np.cumsum(np.bincount(source_ages, occupancy.shares))
        side = np.clip(cumulative.searchsorted(SHOWN_SHARE) + 1, MIN_SIDE, MAX_SIDE)
        sides.append(min(int(side), problem.max_age))
    pairs = np.indices(sides).reshape(2, -1).T + 1.0
    edges = [np.arange(side + 1) + 0.5 for side in sides]
    shares, _ = np.histogramdd(ages, edges, weights=occupancy.shares)
    return record | {
        "observations": pairs.tolist(),
        "probabilities": rounded(shares.ravel()),
        "picks": _picks(problem, solution.policy, pairs),
    }


def of_policy(
    problem: BaseProblem, policy: StoredPolicy | None, occupancy: OccupancyMeasure, record: Json
) -> Json:
    """Return a `Result`'s "ages" and "shares", and its "picks" if there is a map to draw.

    `record` has every field of the task's `TaskRecord`, including those left at their defaults.
    """
    fields = _by_source(occupancy, record["sources"])
    if policy and record["observations"]:
        fields["picks"] = _picks(problem, policy, np.array(record["observations"]))
    return fields


def occupancy_of(solution: Solution) -> OccupancyMeasure:
    """Find where the best known policy spends its steps."""
    _, occupancy = score_and_steps(WrappedPolicy.of(solution.problem, solution.policy))
    assert occupancy
    return occupancy


def shown_sources(count: int) -> list[int]:
    """Choose all the sources, or an evenly spaced sample if there are many."""
    return np.unique(np.linspace(0, count - 1, _MAX_SOURCES).round().astype(int)).tolist()


def _by_source(occupancy: OccupancyMeasure, sources: list[int]) -> Json:
    """Return these sources' mean ages, and the shares of the slots in which they send."""
    # An observation has the ages and then, if a source may lack an update, a flag for each source
    # that says whether it is ready. A source that is picked sends only if it is ready.
    source_count, probabilities = occupancy.decisions.shape[1], occupancy.shares
    ages, ready = np.split(occupancy.observations, [source_count], axis=1)
    sent = occupancy.decisions[:, sources] * (ready[:, sources] if ready.size else 1)
    return {
        "ages": rounded(probabilities @ ages[:, sources]),
        "shares": rounded(probabilities @ sent),
    }


def _picks(problem: BaseProblem, policy: Policy, ages: Array) -> list[int]:
    """Return the decision at each pair of ages: 0 picks neither source, 1 or 2 one, and 3 both.

    The policy is given no flags of readiness, which means that both sources are ready.
    """
    picks = problem.dynamics.decide(policy(ages), len(ages))
    return (picks @ [1, 2]).tolist()
