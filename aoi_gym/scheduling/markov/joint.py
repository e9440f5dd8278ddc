"""The exact optimum of a small problem with Markov sources.

Value iteration never builds the joint transition matrix. An array of values has an axis for each
source, and each source's own sparse matrix takes the expectation along its axis.

The bounds of value iteration meet only if every state has the same optimal average. Sources that
are out of phase, or that have several recurrent classes, can break that, and a chain that mixes
slowly takes too long. So if the bounds stall, the states that can be reached from the start are
found. If there are few, multichain policy iteration solves them. Otherwise value iteration goes on,
with bounds that cover only the reachable states.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.interfaces.solver import report_progress
from aoi_gym.numerics.mdp import Mdp, at_price
from aoi_gym.scheduling import chain, value_iteration
from aoi_gym.scheduling.markov.system import MarkovSystem
from aoi_gym.scheduling.markov.tables import SourceTables

_SWEEPS_PER_ROUND = 100
_MAX_EXPLICIT_STATES = 100_000  # Policy iteration needs matrices, and may have to factor them.
_MAX_EXPLICIT_TRANSITIONS = 3 * 10**7
_SEARCHED_AT_ONCE = 2 * 10**6  # This many transitions bound the memory of the search.
_MAX_REPEATED_ENTRIES = 2 * 10**7  # The repeated matrices of one source then take up to 240 MB.

# A dense product is quicker if a matrix's rows have more than this many entries, on average, and
# more than this share of its entries are not zero.
_DENSE_ROW_LENGTH, _DENSE_SHARE = 8, 0.1

# These are shares of the distance between the bounds that remain after a round. Above _SLOW, the
# reachable states are searched for. That search is costly in a large problem, which therefore waits
# for _VERY_SLOW. Above _STOPPED, value iteration gives up.
_SLOW, _VERY_SLOW, _STOPPED = 0.3, 0.9, 0.9999


@dataclass(frozen=True)
class JointSolution:
    """The optimal average penalty from the start, with its relative error.

    Attributes:
        values: Relative values, for which the action with the lowest action value is optimal.
        excess: By how much each state's optimal average exceeds the start's, or None if it is 0.
    """

    average: float
    error: float
    values: Array
    excess: Array | None = None


class _Expectation:
    """Takes the expectation of a joint array over one source's next state, under one action.

    Args:
        source: The source.
        action: Its action.
        earlier_states: The number of joint states of the sources that come before it.
    """

    def __init__(self, source: SourceTables, action: int, earlier_states: int) -> None:
        matrix = source.transitions[action :: source.structure.actions]
        size = matrix.shape[0]
        is_dense = matrix.nnz / size > max(_DENSE_ROW_LENGTH, _DENSE_SHARE * size)
        self._earlier_states, self._size = earlier_states, size
        # Repeating the matrix for each of the earlier states lets it act on its axis without
        # transposing the values. That is quicker, but takes too much memory if its rows are long.
        self._is_repeated = (
            not is_dense and earlier_states * source.transitions.nnz <= _MAX_REPEATED_ENTRIES
        )
        if self._is_repeated:
            self._matrix = sparse.kron(sparse.eye_array(earlier_states), matrix, format="csr")
        else:
            self._matrix = matrix.toarray() if is_dense else matrix

    def __call__(self, values: Array) -> Array:
        """Return a new array with axes for the earlier sources, this one, and the later ones."""
        earlier, size = self._earlier_states, self._size
        expected: Array
        if self._is_repeated:
            expected = self._matrix @ values.reshape(earlier * size, -1)
            return expected.reshape(earlier, size, -1)
        by_state = values.reshape(earlier, size, -1).swapaxes(0, 1).reshape(size, -1)
        expected = self._matrix @ by_state
        return expected.reshape(size, earlier, -1).swapaxes(0, 1)


class Bellman:
    """The action values of the joint problem, for any array of relative values."""

    def __init__(self, system: MarkovSystem) -> None:
        self._system = system
        self._expectations = [
            [
                _Expectation(source, action, math.prod(system.shape[:axis]))
                for action in range(source.structure.actions)
            ]
            for axis, source in enumerate(system.sources)
        ]

    def __call__(self, values: Array) -> Array:
        """Apply the Bellman operator to a flat array of values."""
        lowest = np.full(len(values), np.inf)
        for _, action_values in self.action_values(values):
            np.minimum(lowest, action_values, out=lowest)
        return lowest

    def action_values(self, values: Array) -> Iterator[tuple[int, Array]]:
        """Yield the code of each joint action, with its expected penalty plus next value."""
        return self._from_axis(0, values, 0, self._system.channels)

    def greedy_codes(self, values: Array) -> Indices:
        """Return the code of the best joint action in each joint state."""
        lowest, best = np.full(len(values), np.inf), np.zeros(len(values), dtype=np.intp)
        for code, action_values in self.action_values(values):
            np.copyto(best, code, where=action_values < lowest)
            np.minimum(lowest, action_values, out=lowest)
        return best

    def _from_axis(
        self, axis: int, values: Array, code: int, channels: int
    ) -> Iterator[tuple[int, Array]]:
        """Yield each joint action that extends a choice for the sources before `axis`.

        `code` holds that choice, `values` already includes its effect, and `channels` are left.
        """
        if axis == self._system.size:
            yield code, values
            return
        costs = self._system.sources[axis].costs
        actions = costs.shape[1]
        for action in range(actions if channels else 1):
            expected = self._expectations[axis][action](values)
            expected += costs[:, action, None]
            yield from self._from_axis(
                axis + 1, expected.ravel(), code * actions + action, channels - (action > 0)
            )


def solve(system: MarkovSystem, anchor: int) -> JointSolution:
    """Compute the optimum. The error is large if neither method could, and the caller must check.

    Args:
        system: The sources.
        anchor: A joint state with a low value. The others' values are kept relative to it, so that
            the states that matter most have the smallest rounding errors.
    """
    smallest = min(kind.costs[kind.costs > 0].min(initial=np.inf) for kind in system.kinds)
    values, reachable = np.zeros(system.joint_size), None
    iterate = partial(value_iteration.iterate, Bellman(system), values, _SWEEPS_PER_ROUND, smallest)
    slow = _SLOW if _fits_policy_iteration(system, system.joint_size) else _VERY_SLOW
    # On a path without randomness, the bounds can stay level until they have seen all of it.
    patience = max(10 * system.depth, value_iteration.MIN_SWEEPS)
    distance = np.inf
    for sweeps in range(0, value_iteration.sweep_limit(system.joint_size), _SWEEPS_PER_ROUND):
        bracket = iterate(anchor=anchor, within=reachable)
        if bracket.is_within(value_iteration.TOLERANCE):
            break
        shrinkage, distance = (bracket.high - bracket.low) / distance, bracket.high - bracket.low
        if reachable is None and shrinkage > slow:
            reachable = reachable_states(system)
            if _fits_policy_iteration(system, int(reachable.sum())):
                return _by_policy_iteration(system, reachable, values)
            anchor = int(np.where(reachable, values, np.inf).argmin())
            values -= values[anchor]
        elif shrinkage > _STOPPED and sweeps > patience:
            break
    return JointSolution(bracket.average, bracket.error, values)


def reachable_states(system: MarkovSystem) -> Mask:
    """Mark the joint states that some policy can reach from the start."""
    joint_actions = np.array(system.joint_actions())
    part_size = int(_SEARCHED_AT_ONCE / (system.mean_branching * len(joint_actions))) + 1

    def successors(states: Indices) -> Indices:
        report_progress("finding the states that can be reached")
        following = []
        for start in range(0, len(states), part_size):
            slots = _with_each_action(system, states[start : start + part_size], joint_actions)
            following.append(np.unique(system.outcomes(*slots)[1]))
        return np.concatenate(following)

    return chain.search(system, successors) >= 0


def explicit_mdp(system: MarkovSystem, included: Mask) -> Mdp:
    """Build the matrices of some joint states that no action leaves, for all `joint_actions`."""
    states = np.flatnonzero(included)
    slots = _with_each_action(system, states, np.array(system.joint_actions()))
    costs = system.costs(*slots)
    rows, next_states, probabilities = system.outcomes(*slots)
    columns = (np.cumsum(included) - 1)[next_states]
    transitions = sparse.csr_array(
        (probabilities, (rows, columns)), shape=(len(costs), len(states))
    )
    return Mdp(transitions, costs.reshape(len(states), -1))


def _with_each_action(
    system: MarkovSystem, states: Indices, joint_actions: Indices
) -> tuple[Indices, Indices]:
    """Pair each joint state with each joint action, as rows of states and rows of actions."""
    numbers = system.source_states(states).repeat(len(joint_actions), axis=0)
    return numbers, np.tile(joint_actions, (len(states), 1))


def _fits_policy_iteration(system: MarkovSystem, states: int) -> bool:
    transitions = states * system.mean_branching * len(system.joint_actions())
    return states <= _MAX_EXPLICIT_STATES and transitions <= _MAX_EXPLICIT_TRANSITIONS


def _by_policy_iteration(system: MarkovSystem, reachable: Mask, values: Array) -> JointSolution:
    """Solve the reachable states, starting from the policy that is greedy for some values."""
    report_progress(f"policy iteration on {reachable.sum():,} states")
    mdp = explicit_mdp(system, reachable)
    greedy = (mdp.costs + mdp.expect(values[reachable])).argmin(axis=1)
    policy = mdp.optimise(0.0, mdp.evaluate(greedy))

    gains, errors = np.zeros((2, len(values)))
    gains[reachable], errors[reachable] = at_price(policy.gains, 0.0), mdp.errors(policy, 0.0)
    values[reachable] = policy.relative_values(0.0)
    starts, probabilities = system.joint_start()
    average = max(float(probabilities @ gains[starts]), 0.0)
    error = float(probabilities @ errors[starts] / average) if average else 0.0
    excess = None if policy.has_equal_gains(0.0) else reachable * (gains - average)
    return JointSolution(average, error, values, excess)
