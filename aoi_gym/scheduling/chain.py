"""The exact score of a policy on a small problem, from the states that it reaches."""

import math

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Policy
from aoi_gym.interfaces.evaluator import OccupancyMeasure, ValueWithOccupancy
from aoi_gym.numerics.markov import long_run
from aoi_gym.scheduling.plain import states
from aoi_gym.scheduling.plain.system import System


def score(system: System, policy: Policy) -> ValueWithOccupancy:
    """Searches outwards from the start. The policy gives picks, and is asked once a state."""
    patterns, pattern_chances = states.patterns(system)
    number_of = np.full(system.max_age**system.size, -1, dtype=np.int32)  # in order of discovery
    frontier, found = np.zeros(1, dtype=np.intp), 0
    parts = []
    while len(frontier):
        numbers = number_of[frontier] = found + np.arange(len(frontier))
        found += len(frontier)
        own_ages = states.ages_at(system, frontier)
        ages = own_ages.repeat(len(patterns), axis=0)
        ready, chances = (
            np.tile(patterns, (len(frontier), 1)),
            np.tile(pattern_chances, len(frontier)),
        )
        seen, origins = system.observations(ages, ready), numbers.repeat(len(patterns))
        picks = np.asarray(policy(seen), dtype=bool)
        sent = picks & ready
        # In the long run, the new ages have the law of the old ones.
        costs = system.staleness(own_ages).sum(axis=1).repeat(len(patterns)) + sent @ system.costs
        rows, places, odds = states.outcomes(system, ages, sent)
        moves = origins[rows], places, chances[rows] * odds
        parts.append((seen, picks, origins, chances, costs, *moves))
        fresh = np.sort(places[number_of[places] < 0])
        frontier = fresh[np.diff(fresh, prepend=-1) > 0]

    columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    seen, picks, origins, chances, costs, starts, places, odds = columns
    transitions = sparse.csr_array((odds, (starts, number_of[places])), shape=(found, found))
    law, error = long_run(transitions, np.bincount(origins, chances * costs).astype(float))
    shares = law[origins] * chances
    return ValueWithOccupancy(
        math.nan, float(shares @ costs), 1.0, error, OccupancyMeasure(seen, picks, shares)
    )
