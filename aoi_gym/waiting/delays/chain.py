"""Finite Markov chains of delays, of any order (footnote 2), and the named ones."""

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


class Chain(DelayProcess):
    """A finite chain: `transitions[i][j]` is the probability that state j follows state i.

    A state is a delay or, for a chain of order k, a list of the last k delays, newest last.
    """

    def __init__(self, states: Any, transitions: Any) -> None:
        histories = check_non_negative("delays", states)
        if histories.ndim > 2:
            raise InputError("states must be a list of delays, or a list of lists of delays")
        check_size(len(histories))
        self._states = histories.reshape(len(histories), -1)
        self.order = self._states.shape[1]
        self._transitions = _stochastic(transitions, len(histories))
        _check_observable(self._states)
        _check_paths(self._states, self._transitions)
        self._probabilities = _stationary(self._transitions)

        sources, self._targets = np.nonzero(self._transitions)
        totals = np.cumsum(self._transitions, axis=1)
        # Row i's cumulative sums, shifted into (i, i + 1], let one search serve all paths.
        self._thresholds = sources + (totals / totals[:, -1:])[sources, self._targets]

    def states(self) -> tuple[Array, Array]:
        return self._states, self._probabilities

    def successors(self, observations: Array) -> tuple[Array, Array]:
        """An observation that is no state counts as the nearest state."""
        return self._states[:, -1], self._transitions[KDTree(self._states).query(observations)[1]]

    def check(self) -> None:
        """The constructor has checked the transitions, and solved for the stationary law."""

    def start(self, rng: np.random.Generator, paths: int) -> Indices:
        return rng.choice(len(self._states), paths, p=self._probabilities)

    def advance(
        self, state: Indices, rng: np.random.Generator, steps: int
    ) -> tuple[Array, Indices]:
        draws = rng.random((steps, len(state))) * (1 - 1e-12)  # so that i + draw < i + 1
        visited = np.empty(draws.shape, dtype=np.intp)
        if len(state) == 1:  # the same search on plain numbers, several times as quick
            targets, thresholds, now = self._targets.data, self._thresholds.data, int(state[0])
            visited[:, 0] = [
                now := targets[bisect(thresholds, now + draw)] for draw in draws[:, 0].tolist()
            ]
        else:
            for step, draw in enumerate(draws):
                state = self._targets[self._thresholds.searchsorted(state + draw, "right")]
                visited[step] = state
        return self._states[visited, -1], visited[-1]

    @cached_property
    def spec(self) -> Json:
        states = self._states[:, 0] if self.order == 1 else self._states
        return {
            "name": "chain",
            "states": states.tolist(),
            "transitions": self._transitions.tolist(),
        }


def with_memory(process: DelayProcess, memory: int) -> Chain | None:
    """The same delays with states of `memory` delays, or None if those would be too many."""
    if not process.discrete:
        return None
    states, _ = process.states()
    steps = transition_matrix(states, *process.successors(states))
    steps = np.broadcast_to(steps, (len(states), len(states)))
    histories, last = states, np.arange(len(states))
    while histories.shape[1] < memory:
        if np.count_nonzero(steps, axis=1)[last].sum() > MAX_STATES:
            return None
        before, last = np.nonzero(steps[last])
        histories = np.column_stack([histories[before], states[last, -1]])
    _, part = np.unique(
        np.vstack([histories[:, 1:], histories[:, :-1]]), axis=0, return_inverse=True
    )
    newer, older = np.split(part, 2)
    return Chain(histories, (newer[:, None] == older) * steps[np.ix_(last, last)])


def check_size(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(f"{states:,} states are past the limit of {MAX_STATES:,}; merge some")


def _stochastic(transitions: Any, size: int) -> Array:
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


def _check_observable(states: Array) -> None:
    seen, counts = np.unique(states.clip(max=3e38).astype(np.float32), axis=0, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"the observation cannot tell apart the states that show {seen[counts.argmax()]}; "
            "merge them, or make each state a longer list of past delays"
        )


def _check_paths(states: Array, transitions: Array) -> None:
    possible = transitions > 0
    groups, group = connected_components(possible, connection="strong")
    if groups > 1:
        raise InputError(
            f"the chain is reducible: states 0 and {np.argmax(group != group[0])} do not both lead "
            "to each other; keep one set of states that all do"
        )
    for older in range(states.shape[1] - 1):
        clash = np.argwhere(possible & (states[:, older + 1, None] != states[:, older]))
        if len(clash):
            source, target = states[clash[0]]
            raise InputError(
                f"state {target} cannot follow {source}: a step drops the oldest delay and adds one"
            )


def _stationary(transitions: Array) -> Array:
    balance = transitions.T.copy()
    # 1 - P[i, i] would cancel for a sticky state; the sum of the rest of its row does not.
    np.fill_diagonal(balance, 0)
    np.fill_diagonal(balance, -balance.sum(axis=0))
    balance[-1] = 1
    probabilities = np.linalg.solve(balance, np.eye(1, len(balance), len(balance) - 1)[0]).clip(0)
    return probabilities / probabilities.sum()


def constant(value: float) -> Chain:
    """The same delay every time."""
    return Chain([check_number("value", value, at_least=0)], [[1]])


def two_state(rho: float, low: float = 0, high: float = 2) -> Chain:
    """Two equally likely delays, with correlation rho from one to the next (eq. 28)."""
    stay = (1 + check_number("rho", rho, at_least=-1, below=1)) / 2
    delays = [check_number("low", low, at_least=0), check_number("high", high, above=low)]
    return Chain(delays, [[stay, 1 - stay], [1 - stay, stay]])


def periodic(values: Any) -> Chain:
    """A repeating sequence, with the least memory that tells its positions apart."""
    cycle = check_non_negative("values", values).ravel()
    check_size(len(cycle))
    period = next(n for n in range(1, len(cycle) + 1) if (np.roll(cycle, n) == cycle).all())
    for order in range(1, MAX_ORDER + 1):
        states = cycle[(np.arange(period)[:, None] + np.arange(order)) % period]
        if len(np.unique(states, axis=0)) == period:
            return Chain(states, np.roll(np.eye(period), 1, axis=1))
    raise InputError(f"the last {MAX_ORDER} delays cannot tell the positions in this cycle apart")
