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
from aoi_gym.numerics.markov import TOLERANCE, closed_classes, long_run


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


def score(system: JointStates, policy: Policy, tolerance: float = TOLERANCE) -> ValueWithOccupancy:
    """Compute a decision rule's long-run average penalty from the start, and its occupancy."""
    visits, moves = [], []
    found = 0

    def successors(states: Indices) -> Indices:
        nonlocal found
        slots = system.slots(states, policy)
        origins = found + slots.origins
        found += len(states)
        visits.append((slots.observations, slots.picks, origins, slots.probabilities, slots.costs))
        probabilities = slots.probabilities[slots.rows] * slots.next_probabilities
        moves.append((origins[slots.rows], slots.next_states, probabilities))
        return slots.next_states

    positions = search(system, successors)
    observations, picks, origins, probabilities, costs = map(
        np.concatenate, zip(*visits, strict=True)
    )
    rows, next_states, entries = map(np.concatenate, zip(*moves, strict=True))
    transitions = sparse.csr_array((entries, (rows, positions[next_states])), shape=(found, found))
    state_costs = np.bincount(origins, probabilities * costs).astype(float)

    classes = closed_classes(transitions)
    distribution, error = _long_run_from(
        system.joint_start()[1], transitions, state_costs, classes, tolerance
    )
    shares = distribution[origins] * probabilities
    # The transient states, whose class is -1, are dropped from both sums.
    class_shares = np.bincount(classes + 1, distribution)[1:]
    class_costs = np.bincount(classes + 1, distribution * state_costs)[1:]
    return ValueWithOccupancy(
        price=math.nan,
        cost=float(shares @ costs),
        interval=1.0,
        error=error,
        occupancy=OccupancyMeasure(observations, picks, shares),
        recurrent_classes=tuple(
            (share, cost / share)
            for share, cost in zip(class_shares.tolist(), class_costs.tolist(), strict=True)
            if share > 0
        ),
    )


def _long_run_from(
    start: Array, transitions: sparse.csr_array, costs: Array, classes: Indices, tolerance: float
) -> tuple[Array, float]:
    """Call `long_run` for a chain that starts in its first few states with given probabilities."""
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
