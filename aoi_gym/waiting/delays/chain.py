"""Delays that form a finite Markov chain, and the named chains such as `two-state`.

In a chain of order k the next delay depends on the last k delays. As footnote 2 of the paper says,
this is an ordinary Markov chain whose state is the list of those k delays.
"""

from bisect import bisect
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from aoi_gym.common.aliases import Array, Indices, Json
from aoi_gym.common.checks import check_non_negative, check_number
from aoi_gym.common.errors import InputError
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.sums import transition_matrix

MAX_STATES = 4000
MAX_ORDER = 64
_MAX_FLOAT32 = 3e38


class Chain(DelayProcess):
    """Delays that follow a finite Markov chain.

    Args:
        states: Up to 4,000 states. Each is a delay or, if the next delay depends on the last k
            delays, a list of those k with the newest last.
        transitions: A square matrix, in which `transitions[i][j]` is the probability that state j
            follows state i.

    Raises:
        InputError: If a delay is negative, a row does not sum to 1, some state cannot be reached
            from another, or two states are equal as float32 observations.

    Example:
        >>> chain = aoi_gym.Chain([1, 9], [[0.9, 0.1], [0.5, 0.5]])
        >>> round(chain.mean, 3), round(chain.correlation, 3)
        (2.333, 0.4)
        >>> aoi_gym.solve(aoi_gym.Problem(chain)).zero_wait_optimal
        False
    """

    def __init__(self, states: Any, transitions: Any) -> None:
        histories = check_non_negative("delays", states)
        if histories.ndim > 2:
            raise InputError("states must be a list of delays, or a list of lists of delays")
        check_size(len(histories))
        self._states = histories.reshape(len(histories), -1)
        self.order = self._states.shape[1]
        self._transitions = _check_stochastic(transitions, len(histories))
        _check_distinguishable(self._states)
        _check_irreducible(self._transitions)
        _check_histories_overlap(self._states, self._transitions)
        self._probabilities = _stationary_distribution(self._transitions)

        # Row i's cumulative probabilities are shifted into (i, i + 1], and all rows are joined into
        # one sorted array. Searching it for i + u, with u uniform, samples the state after i.
        sources, self._targets = np.nonzero(self._transitions)
        cumulative = np.cumsum(self._transitions, axis=1)
        self._thresholds = sources + (cumulative / cumulative[:, -1:])[sources, self._targets]

    def states(self) -> tuple[Array, Array]:
        """Give the stationary distribution.

        Returns:
            The states, with shape (n, order), and the probability of each.
        """
        return self._states, self._probabilities

    def successors(self, observations: Array) -> tuple[Array, Array]:
        """Give the distribution of the next delay.

        Args:
            observations: The last delays, with shape (n, order). Each row counts as the state that
                is nearest to it.

        Returns:
            The newest delay of each of the m states, and their probabilities with shape (n, m).
        """
        _, nearest = KDTree(self._states).query(observations)
        return self._states[:, -1], self._transitions[nearest]

    def check(self) -> None:
        """Do nothing, since the constructor has already checked the chain."""

    def start(self, rng: np.random.Generator, paths: int) -> Indices:
        """Start independent sample paths from the stationary distribution.

        Args:
            rng: The source of randomness.
            paths: How many paths to start.

        Returns:
            The index of each path's first state.
        """
        return rng.choice(len(self._states), paths, p=self._probabilities)

    def advance(
        self, state: Indices, rng: np.random.Generator, steps: int
    ) -> tuple[Array, Indices]:
        """Continue some sample paths.

        Args:
            state: The index of each path's current state.
            rng: The source of randomness.
            steps: How many delays to draw for each path.

        Returns:
            The delays, with shape (steps, paths), and the index of each path's last state.
        """
        draws = rng.random((steps, len(state))) * (1 - 1e-12)  # so that i + draw < i + 1
        visited = np.empty(draws.shape, dtype=np.intp)
        if len(state) == 1:  # For one path, the search is several times as quick without NumPy.
            targets, thresholds = self._targets.data, self._thresholds.data
            current = int(state[0])
            visited[:, 0] = [
                current := targets[bisect(thresholds, current + draw)]
                for draw in draws[:, 0].tolist()
            ]
        else:
            for step, draw in enumerate(draws):
                state = self._targets[self._thresholds.searchsorted(state + draw, "right")]
                visited[step] = state
        return self._states[visited, -1], visited[-1]

    @cached_property
    def spec(self) -> Json:
        """The chain as a JSON object, which a problem file can hold."""
        states = self._states[:, 0] if self.order == 1 else self._states
        return {
            "name": "chain",
            "states": states.tolist(),
            "transitions": self._transitions.tolist(),
        }


def with_memory(process: DelayProcess, memory: int) -> Chain | None:
    """Rewrite a process as a chain whose states hold the last `memory` delays.

    This lets a policy that reads that many delays be scored exactly. The result is None if the
    process is continuous, or if the chain would have too many states.
    """
    if not process.discrete:
        return None
    states, _ = process.states()
    transitions = transition_matrix(states, *process.successors(states))
    transitions = np.broadcast_to(transitions, (len(states), len(states)))

    # Extend each history by every delay that can follow it. `last` is the state that it ends in.
    histories, last = states, np.arange(len(states))
    while histories.shape[1] < memory:
        if np.count_nonzero(transitions, axis=1)[last].sum() > MAX_STATES:
            return None
        extended, last = np.nonzero(transitions[last])
        histories = np.column_stack([histories[extended], states[last, -1]])

    # One history can follow another only if it begins with the delays that the other ends with.
    endings_and_beginnings = np.vstack([histories[:, 1:], histories[:, :-1]])
    _, labels = np.unique(endings_and_beginnings, axis=0, return_inverse=True)
    ending, beginning = np.split(labels, 2)
    can_follow = ending[:, None] == beginning
    return Chain(histories, can_follow * transitions[np.ix_(last, last)])


def check_size(states: int) -> None:
    """Refuse a chain with too many states."""
    if states > MAX_STATES:
        raise InputError(f"{states:,} states are past the limit of {MAX_STATES:,}; merge some")


def _check_stochastic(transitions: Any, size: int) -> Array:
    """Return the transitions as a square array, if each row is a probability distribution."""
    matrix = check_non_negative("transition probabilities", transitions)
    if matrix.shape != (size, size):
        raise InputError(f"{size} states need {size} x {size} transitions, not {matrix.shape}")
    totals = matrix.sum(axis=1)
    row = int(np.argmax(abs(totals - 1)))
    if abs(totals[row] - 1) > 1e-8:
        raise InputError(
            f"the transitions are not stochastic: row {row} sums to {totals[row]:.10g}, not 1"
        )
    return matrix


def _check_distinguishable(states: Array) -> None:
    """Refuse two states that an agent would observe as the same float32 values."""
    observations = states.clip(max=_MAX_FLOAT32).astype(np.float32)
    distinct, counts = np.unique(observations, axis=0, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"the observation cannot tell apart the states that show {distinct[counts.argmax()]}; "
            "merge them, or make each state a longer list of past delays"
        )


def _check_irreducible(transitions: Array) -> None:
    """Refuse a chain in which some state cannot be reached from another."""
    count, component = connected_components(transitions > 0, connection="strong")
    if count > 1:
        other = np.argmax(component != component[0])
        raise InputError(
            f"the chain is reducible: states 0 and {other} do not both lead to each other; keep "
            "one set of states that all do"
        )


def _check_histories_overlap(states: Array, transitions: Array) -> None:
    """Refuse a transition that would change a past delay, in a chain of order 2 or more."""
    possible = transitions > 0
    for column in range(states.shape[1] - 1):
        conflicts = np.argwhere(possible & (states[:, column + 1, None] != states[:, column]))
        if len(conflicts):
            source, target = states[conflicts[0]]
            raise InputError(
                f"state {target} cannot follow {source}: a step drops the oldest delay and adds one"
            )


def _stationary_distribution(transitions: Array) -> Array:
    """Solve the balance equations p (P - I) = 0, with the last one replaced by sum(p) = 1."""
    size = len(transitions)
    balance = transitions.T.copy()
    # P[i, i] - 1 loses its digits if state i is rarely left. Summing the rest of the row does not.
    np.fill_diagonal(balance, 0)
    np.fill_diagonal(balance, -balance.sum(axis=0))
    balance[-1] = 1
    right_side = np.append(np.zeros(size - 1), 1.0)
    probabilities = np.linalg.solve(balance, right_side).clip(0)
    return probabilities / probabilities.sum()


def constant(value: float) -> Chain:
    """Every update has the same delay."""
    return Chain([check_number("value", value, at_least=0)], [[1]])


def two_state(rho: float, low: float = 0, high: float = 2) -> Chain:
    """Two delays are equally likely, and have correlation rho from one to the next (eq. 28)."""
    stay = (1 + check_number("rho", rho, at_least=-1, below=1)) / 2
    delays = [check_number("low", low, at_least=0), check_number("high", high, above=low)]
    return Chain(delays, [[stay, 1 - stay], [1 - stay, stay]])


def periodic(values: Any) -> Chain:
    """The delays repeat a fixed sequence.

    A state holds the fewest past delays that identify the position in the sequence.
    """
    cycle = check_non_negative("values", values).ravel()
    check_size(len(cycle))
    period = next(n for n in range(1, len(cycle) + 1) if (np.roll(cycle, n) == cycle).all())
    for order in range(1, MAX_ORDER + 1):
        states = cycle[(np.arange(period)[:, None] + np.arange(order)) % period]
        if len(np.unique(states, axis=0)) == period:
            return Chain(states, np.roll(np.eye(period), 1, axis=1))
    raise InputError(f"the last {MAX_ORDER} delays cannot tell the positions in this cycle apart")
