"""The Markov chain that a policy induces on a small problem, and the policy's exact score.

A *joint state* combines the states of all the sources, and has a number. The chain is built by a
breadth-first search from the start, so a policy is asked only about states that it really reaches.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices, Mask, Policy
from aoi_gym.interfaces.evaluator import OccupancyMeasure, ValueWithOccupancy
from aoi_gym.numerics.markov import TOLERANCE, closed_classes, long_run, mean_cost_bounds
from aoi_gym.numerics.pricing import PolicyValue

ROUGH_TOLERANCE = 1e-5  # This is the smallest gap that the picture of a learning curve shows.


class Slots(NamedTuple):
    """Every way in which a slot can go from some joint states, under a decision rule.

    A joint state may give one of several observations, since it leaves out which plain sources are
    ready. The first five fields have an entry for each observation, and the last three for each
    transition.

    Attributes:
        observations: The observations.
        picks: The decision for each.
        origins: The position of its joint state among those that were given.
        probabilities: Its probability in that joint state.
        costs: A cost whose long-run average is the average penalty.
        rows: The observation that a transition starts from.
        next_states: The joint state that it leads to.
        next_probabilities: Its probability, given the observation.
    """

    observations: Array
    picks: Mask
    origins: Indices
    probabilities: Array
    costs: Array
    rows: Indices
    next_states: Indices
    next_probabilities: Array


class JointStates(Protocol):
    """The numbered joint states of a problem, and the transitions between them."""

    @property
    def joint_size(self) -> int:
        """The number of joint states, whether or not they can be reached."""

    def joint_start(self) -> tuple[Indices, Array]:
        """Return the joint states in which the problem may start, and their probabilities."""

    def slots(self, states: Indices, policy: Policy) -> Slots:
        """List how a slot can go from each of some joint states, under a decision rule."""


class _Chain(NamedTuple):
    """The joint states that a policy reaches, in the order in which `search` finds them.

    Attributes:
        start: The probability of starting in each of the first few states.
        transitions: The transition matrix.
        costs: The expected cost of each state.
        classes: The closed class of each state, or -1 if it is transient.
        visits: For each round of the search, the observations that the policy was shown, its
            decisions, the state of each observation, and its probability in that state.
    """

    start: Array
    transitions: sparse.csr_array
    costs: Array
    classes: Indices
    visits: list[tuple[Array, Mask, Indices, Array]]


def search(system: JointStates, successors: Callable[[Indices], Indices]) -> Indices:
    """Number the reachable joint states in the order of a breadth-first search.

    Args:
        system: The joint states.
        successors: A function from some joint states to all those that can follow them. It is
            given each reachable state once, in the order of the numbering.

    Returns:
        The position of each joint state in that order, or -1 if it cannot be reached.
    """
    positions: NDArray[Any] = np.full(system.joint_size, -1, dtype=np.int32)
    frontier, found = system.joint_start()[0], 0
    while len(frontier):
        positions[frontier] = found + np.arange(len(frontier))
        found += len(frontier)
        following = successors(frontier)
        unseen = np.sort(following[positions[following] < 0])
        frontier = unseen[np.diff(unseen, prepend=-1) > 0]
    return positions


def score(system: JointStates, policy: Policy) -> ValueWithOccupancy:
    """Compute a decision rule's long-run average penalty from the start, and its occupancy."""
    return _score_of(_chain_of(system, policy), TOLERANCE)


def score_roughly(system: JointStates, policy: Policy) -> PolicyValue:
    """Compute the average penalty to a relative error of `ROUGH_TOLERANCE`.

    Even the most unlikely states are searched, since one of them may be a trap.
    """
    chain = _chain_of(system, policy)
    bounds = mean_cost_bounds(chain.transitions, chain.costs, chain.classes, ROUGH_TOLERANCE)
    if bounds is None:
        return _score_of(chain, ROUGH_TOLERANCE)
    low, high = bounds
    error = (high - low) / (2 * low) if high > low else 0.0
    return PolicyValue(price=math.nan, cost=(low + high) / 2, interval=1.0, error=error)


def _chain_of(system: JointStates, policy: Policy) -> _Chain:
    visits, moves, costs = [], [], []
    found = 0

    def successors(states: Indices) -> Indices:
        nonlocal found
        slots = system.slots(states, policy)
        origins = found + slots.origins
        found += len(states)
        visits.append((slots.observations, slots.picks, origins, slots.probabilities))
        costs.append(np.bincount(slots.origins, slots.probabilities * slots.costs))
        probabilities = slots.probabilities[slots.rows] * slots.next_probabilities
        moves.append((origins[slots.rows], slots.next_states, probabilities))
        return slots.next_states

    positions = search(system, successors)
    rows, next_states, entries = map(np.concatenate, zip(*moves, strict=True))
    transitions = sparse.csr_array((entries, (rows, positions[next_states])), shape=(found, found))
    start = system.joint_start()[1]
    return _Chain(start, transitions, np.concatenate(costs), closed_classes(transitions), visits)


def _score_of(chain: _Chain, tolerance: float) -> ValueWithOccupancy:
    distribution, error = _long_run(chain, tolerance)
    observations, picks, origins, probabilities = map(
        np.concatenate, zip(*chain.visits, strict=True)
    )
    # The transient states, whose class is -1, are dropped from both sums.
    class_shares = np.bincount(chain.classes + 1, distribution)[1:]
    class_costs = np.bincount(chain.classes + 1, distribution * chain.costs)[1:]
    return ValueWithOccupancy(
        price=math.nan,
        cost=float(distribution @ chain.costs),
        interval=1.0,
        error=error,
        occupancy=OccupancyMeasure(observations, picks, distribution[origins] * probabilities),
        recurrent_classes=tuple(
            (share, cost / share)
            for share, cost in zip(class_shares.tolist(), class_costs.tolist(), strict=True)
            if share > 0
        ),
    )


def _long_run(chain: _Chain, tolerance: float) -> tuple[Array, float]:
    """Call `long_run`, which takes only a chain that starts in its first state."""
    start, transitions, costs, classes, _ = chain
    if len(start) == 1:
        return long_run(transitions, costs, classes, tolerance)
    # One more state comes before all the others, and leads to the start.
    first_row = sparse.csr_array(np.pad(start, (0, len(costs) - len(start)))[None])
    rows = sparse.vstack([first_row, transitions])
    extended = sparse.hstack([sparse.csr_array((rows.shape[0], 1)), rows], format="csr")
    distribution, error = long_run(
        extended, np.append(0.0, costs), np.append(-1, classes), tolerance
    )
    return distribution[1:], error
