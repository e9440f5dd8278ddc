"""The transition matrices of a small scheduling problem, over all its states and decisions.

The solvers never build these. A state here is a whole observation, so unlike a joint state it also
says which plain sources are ready.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.scheduling import chain
from aoi_gym.scheduling.actions import ActionLayout
from aoi_gym.scheduling.plain.system import ages_and_readiness
from aoi_gym.scheduling.problem import Scheduling

_MAX_TRANSITIONS = 10**8  # The matrices then take at most about a gigabyte.
_SMALLER = "lower max_age, or use fewer sources"


class Arrays(NamedTuple):
    """The arrays that `TabularModel` describes."""

    observations: Array
    start: Array
    transitions: list[sparse.csr_array]
    penalties: Array


def arrays_of(problem: Scheduling) -> tuple[Mask, Arrays]:
    """Return the picks of every decision, and the arrays of the states that those can reach."""
    system = problem.system
    if not system.is_small:
        raise InputError(f"this problem is too large to solve exactly, or to list; {_SMALLER}")
    decisions = _all_picks(system.action_layout)
    if (count := _most_transitions(problem) * len(decisions)) > _MAX_TRANSITIONS:
        raise InputError(
            f"this problem could have {count:,.0f} transitions, which is past the limit of "
            f"{_MAX_TRANSITIONS:,}; {_SMALLER}"
        )

    def slots(states: Indices, picks: Mask) -> chain.Slots:
        return system.slots(states, lambda observations: np.tile(picks, (len(observations), 1)))

    def successors(states: Indices) -> Indices:
        return np.concatenate([slots(states, picks).next_states for picks in decisions])

    is_reachable = chain.search(system, successors) >= 0
    states, position_of = np.flatnonzero(is_reachable), np.cumsum(is_reachable) - 1

    # This matrix leads from each joint state to its observations, which no decision changes.
    shown = slots(states, decisions[0])
    size = len(shown.observations)
    observing = _matrix(shown.probabilities, shown.origins, np.arange(size), (len(states), size))

    transitions, penalties = [], []
    for picks in decisions:
        one = slots(states, picks)
        columns = position_of[one.next_states]
        moving = _matrix(one.next_probabilities, one.rows, columns, (size, len(states)))
        transitions.append((moving @ observing).sorted_indices())
        penalties.append(_slot_penalties(problem, one, moving, states))
    starts, probabilities = system.joint_start()
    start = np.bincount(position_of[starts], probabilities, len(states)) @ observing
    return decisions, Arrays(shown.observations, start, transitions, np.column_stack(penalties))


def _all_picks(layout: ActionLayout) -> Mask:
    """List the decisions, with the most senders first, as a discrete action space orders them."""
    columns_of = np.split(np.arange(layout.width), layout.first_columns[1:])
    chosen = [
        columns
        for count in range(min(layout.channels, layout.size), -1, -1)
        for senders in combinations(columns_of, count)
        for columns in product(*senders)
    ]
    picks = np.zeros((len(chosen), layout.width), dtype=bool)
    for row, columns in zip(picks, chosen, strict=True):
        row[list(columns)] = True
    return picks


def _most_transitions(problem: Scheduling) -> float:
    """Estimate from above how many transitions one decision has, over all the observations."""
    system = problem.system
    if problem.has_markov_sources:
        return system.joint_size * system.mean_branching
    patterns = 2 ** len(system.sporadic)
    lossy_senders = min(system.channels, np.count_nonzero(system.successes < 1))
    return float(system.joint_size * patterns**2 * 2**lossy_senders)


def _slot_penalties(
    problem: Scheduling, slots: chain.Slots, moving: sparse.csr_array, states: Indices
) -> Array:
    """Return the expected penalty of each slot.

    For plain sources, `Slots.costs` charges the old ages, which is right only in the long run.
    """
    if problem.has_markov_sources:
        return slots.costs
    system = problem.system
    _, ready = ages_and_readiness(slots.observations, system.size, system.max_age)
    age_penalties = system.age_penalties(system.ages_at(states)).sum(axis=1)
    return moving @ age_penalties + (slots.picks & ready) @ system.costs


def _matrix(
    entries: Array, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> sparse.csr_array:
    # Indices of 32 bits save a third of the memory.
    return sparse.csr_array((entries, (rows.astype(np.int32), columns.astype(np.int32))), shape)
