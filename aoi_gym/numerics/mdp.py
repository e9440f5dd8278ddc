"""Policy iteration for a finite Markov decision process under the long-run average cost.

This is the multichain algorithm of Puterman (1994, section 9.2), so chains may be periodic or have
several recurrent classes. A policy with transitions P and costs c has a *gain* g, the long-run
average cost from each state, and a *bias* h, the total by which its costs exceed that average:

    g = P g        and        g + h = c + P h.

An improvement step first looks for actions that lead to a lower gain, and only then for actions
with a lower c + P h.

Every action but 0 also pays a price. Gains and biases are linear in that price, so they are kept as
*lines*: a last axis that holds the value at the price 0, and then the slope. A policy that has been
evaluated once can therefore be judged at any price.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.numerics.linear_systems import LinearSystem, identity_minus
from aoi_gym.numerics.markov import closed_classes

# Two actions are tied if they differ by less than these shares of the gain and of the values.
_GAIN_TOLERANCE = 1e-10
_VALUE_TOLERANCE = 1e-12
_ROUNDING = 1e-15  # The relative rounding error of a value.
_EXTRA_ITERATIONS = 100  # Policy iteration takes at most this many steps, plus one for each state.


def at_price(lines: Array, price: float) -> Array:
    """Return the values of some lines at a price."""
    return lines[..., 0] + price * lines[..., 1]


@dataclass(frozen=True)
class EvaluatedPolicy:
    """A deterministic policy with its values, all of which are lines in the price.

    Attributes:
        actions: The action in each state.
        gains: The gain of each state. Its slope is the long-run share of steps that pay the price.
        biases: The bias of each state.
        gain_changes: For each state and action, the expected next gain, less the policy's own.
        value_changes: For each state and action, c + P h, less the policy's own.
        gain_tolerances: How much of each gain change may be rounding error.
        value_tolerances: How much of each value change may be rounding error.
    """

    actions: Indices
    gains: Array
    biases: Array
    gain_changes: Array
    value_changes: Array
    gain_tolerances: Array
    value_tolerances: Array

    def improved_actions(self, price: float) -> Indices:
        """Take one improvement step, which keeps the current action wherever it is tied."""
        changes = at_price(self.gain_changes, price)
        tolerances = at_price(self.gain_tolerances, abs(price))
        if not (changes < -tolerances).any():
            keeps_gain = changes <= tolerances
            changes = np.where(keeps_gain, at_price(self.value_changes, price), np.inf)
            tolerances = at_price(self.value_tolerances, abs(price))
        changes = np.where(changes < -tolerances, changes, 0.0)
        return np.where(changes.any(axis=1), changes.argmin(axis=1), self.actions)

    def has_equal_gains(self, price: float) -> bool:
        """Return whether every state has the same gain, but for rounding errors."""
        gains = at_price(self.gains, price)
        return bool(np.ptp(gains) <= 10 * _GAIN_TOLERANCE * abs(gains).max())

    def relative_values(self, price: float) -> Array:
        """Return values v of an optimal policy, such that the lowest c + P v is an optimal action.

        These are the biases, plus enough of the gains to rule out any action that leads to a worse
        recurrent class (Puterman, proposition 9.1.1).
        """
        gain_changes = at_price(self.gain_changes, price)
        is_worse = gain_changes > at_price(self.gain_tolerances, abs(price))
        needed = -at_price(self.value_changes, price)[is_worse] / gain_changes[is_worse]
        multiple = 2 * needed.max(initial=0.0) + 1  # Any multiple above the needed ones would do.
        gains = at_price(self.gains, price)
        return at_price(self.biases, price) + multiple * (gains - gains.min())


class Mdp:
    """A finite Markov decision process, in which every action but 0 also pays a price.

    Args:
        transitions: A row for each state and action, numbered state * actions + action, and a
            column for each next state.
        costs: The expected cost of each state and action, without the price.
    """

    def __init__(self, transitions: sparse.csr_array, costs: Array) -> None:
        self.transitions = transitions
        self.costs = costs
        self._states = np.arange(len(costs))
        pays = np.broadcast_to(np.arange(costs.shape[1]) > 0, costs.shape)
        self._cost_lines = np.stack([costs, pays], axis=-1)
        self._prefer_factors = False

    def expect(self, values: Array) -> Array:
        """Return the expected value of the next state, for each state and action."""
        return np.asarray(self.transitions @ values).reshape(*self.costs.shape, *values.shape[1:])

    def optimise(self, price: float, start: EvaluatedPolicy | None = None) -> EvaluatedPolicy:
        """Find an optimal policy at a price, starting from a given policy or the myopic one."""
        policy = start or self.evaluate(at_price(self._cost_lines, price).argmin(axis=1))
        tried = {hash(policy.actions.tobytes())}
        for _ in range(len(self._states) + _EXTRA_ITERATIONS):
            actions = policy.improved_actions(price)
            # Rounding errors can lead in a circle among equally good policies.
            if (key := hash(actions.tobytes())) in tried:
                break
            tried.add(key)
            policy = self.evaluate(actions)
        return policy

    def evaluate(self, actions: Indices) -> EvaluatedPolicy:
        """Compute the values of the policy that takes the given action in each state."""
        gains, biases = self._gains_and_biases(actions, self._cost_lines[self._states, actions])
        next_gains = self.expect(gains)
        values = self._cost_lines + self.expect(biases)
        magnitudes = self._cost_lines + self.expect(abs(biases))

        def own(table: Array) -> Array:
            return table[self._states, actions][:, None]

        gain_tolerances = _GAIN_TOLERANCE * (abs(next_gains) + abs(own(next_gains)))
        return EvaluatedPolicy(
            actions=actions,
            gains=gains,
            biases=biases,
            gain_changes=next_gains - own(next_gains),
            value_changes=values - own(values),
            gain_tolerances=gain_tolerances,
            value_tolerances=gain_tolerances + _VALUE_TOLERANCE * (magnitudes + own(magnitudes)),
        )

    def errors(self, policy: EvaluatedPolicy, price: float) -> Array:
        """Estimate how far the policy's gain from each state may be from the optimal gain.

        The estimate is the long-run average of what the optimality equation misses by, plus any
        clear improvement that policy iteration left untaken.
        """
        gains, values = at_price(policy.gains, price), policy.relative_values(price)
        action_values = at_price(self._cost_lines, price) + self.expect(values)
        misses = abs(action_values.min(axis=1) - values - gains)
        untaken = misses[policy.improved_actions(price) != policy.actions].max(initial=0.0)
        residuals = misses + _ROUNDING * abs(values)
        averages, _ = self._gains_and_biases(policy.actions, residuals[:, None])
        return abs(averages[:, 0]) + untaken

    def _gains_and_biases(self, actions: Indices, costs: Array) -> tuple[Array, Array]:
        """Solve the evaluation equations for each column of `costs`."""
        chain = self.transitions[self._states * self.costs.shape[1] + actions]
        classes = closed_classes(chain)
        recurrent, transient = classes >= 0, classes < 0
        gains, biases = np.zeros((2, *costs.shape))
        gains[recurrent], biases[recurrent] = self._in_classes(chain, classes, costs[recurrent])
        if not transient.any():
            return gains, biases

        matrix, leaks = identity_minus(chain, transient)
        system = LinearSystem(matrix, self._prefer_factors)
        if classes.max() == 0:
            gains[transient] = gains[recurrent][0]
        else:
            gains[transient] = _value_at_exit(system, leaks, chain[transient], recurrent, gains)
        biases[transient] = system.solve((costs - gains + chain @ biases)[transient])
        self._prefer_factors |= system.has_sparse_factors
        return gains, biases

    def _in_classes(
        self, chain: sparse.csr_array, classes: Indices, costs: Array
    ) -> tuple[Array, Array]:
        """Return the gains and biases of the recurrent states.

        The cheapest state of each class is its reference. That state's bias is fixed at 0, and
        the class's gain takes its place among the unknowns.
        """
        labels = classes[classes >= 0]
        size = len(labels)
        by_cost = np.lexsort((costs[:, 0], labels))
        reference = by_cost[np.flatnonzero(np.diff(labels[by_cost], prepend=-1))][labels]
        is_other = reference != np.arange(size)

        matrix, _ = identity_minus(chain, classes >= 0)
        matrix.data *= is_other[matrix.indices]
        gain_columns = sparse.csr_array(
            (np.ones(size), reference, np.arange(size + 1)), shape=matrix.shape
        )
        system = LinearSystem(matrix + gain_columns, self._prefer_factors)
        unknowns = system.solve(costs)
        biases = unknowns * is_other[:, None]
        if labels.max() > 0:
            # The biases of different classes can be compared once each has a long-run mean of 0.
            biases -= system.solve(biases)[reference]
        self._prefer_factors |= system.has_sparse_factors
        return unknowns[reference], biases


def _value_at_exit(
    system: LinearSystem, leaks: Array, moves: sparse.csr_array, recurrent: Mask, values: Array
) -> Array:
    """From each transient state, return the expected value of the first recurrent state.

    `values` must be 0 in the transient states. Where the chain would linger for more than 1e14
    steps, `identity_minus` lets it leak away instead. The share that leaks is given the mean value
    of the exits that do occur.
    """
    at_exit = moves @ values
    exit_probabilities = system.solve((moves @ recurrent.astype(float))[:, None])
    given_exit = system.solve(at_exit) / exit_probabilities.clip(np.finfo(float).tiny)
    return system.solve(at_exit + leaks[:, None] * given_exit)
