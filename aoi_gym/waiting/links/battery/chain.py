"""The Markov chain of the charge and the delay under one policy.

A `Mesh` makes the delays a finite chain. From each of its *nodes*, which is a delay, it moves to
one of a few *hidden states*, and from there to the next node. With a battery of capacity B, a step
then alternates between two kinds of state:

- A *decision state* is a node and a charge from 0 to B. Arrays have the shape (nodes, B + 1).
- A *send state*, just after a send, is a hidden state and a charge from 0 to B - 1. Arrays have the
  shape (hidden states, B).

There are far fewer send states, so the linear systems are written for them. If P is their
transition matrix, the stationary distribution solves x (I - P) = 0, and the relative values solve
(I - P) v = costs. I - P is singular, so a term of rank one is added, which fixes the sum of x and
the mean of v.

Both systems are solved by GMRES, without ever building P. The charge mixes slowly, which would make
GMRES slow too. So it is preconditioned with a direct solve of a coarse chain, which has every
charge but merges the hidden states into a few groups.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from aoi_gym.common.aliases import Array
from aoi_gym.waiting.delays.rule import Mesh
from aoi_gym.waiting.links.battery.charging import after_charging, after_sending

_ROUNDING_ERROR = 1e-16
_COARSE_STATES = 1300  # The coarse chain aims at this size, with between 2 and 8 groups.
_MIN_GROUPS, _MAX_GROUPS = 2, 8


class ChargeChain:
    """The chain of one policy, with its stationary distribution and its relative values.

    Args:
        mesh: The delays as a finite chain.
        harvest_rate: The mean number of units that arrive per unit of time.
        waits: The policy's wait in each decision state.

    Attributes:
        error: The relative error of the solutions so far. It is the larger of their residuals and
            of the rounding error that the chain's condition number implies.
    """

    def __init__(self, mesh: Mesh, harvest_rate: float, waits: Array) -> None:
        nodes, capacity = len(waits), waits.shape[1] - 1
        delays = mesh.given.observations[:, -1]
        charges = np.arange(capacity + 1)
        self._mesh = mesh
        self._capacity = capacity
        self._hidden_probabilities = np.maximum(mesh.probabilities @ mesh.to_hidden, 1e-100)

        # For each node, one matrix moves the charge from a send to the delivery, and the other from
        # that delivery to the next send.
        arrivals_in_flight = (harvest_rate * delays).repeat(capacity)
        flights = after_charging(np.tile(charges[:-1], nodes), arrivals_in_flight, capacity)
        self._flight = _block_diagonal(flights, nodes)
        sends = after_sending(np.tile(charges, nodes), harvest_rate * waits.ravel(), capacity)
        self._wait_and_send = _block_diagonal(sends, nodes)

        self._group_hidden_states()
        self._coarse_factors, self.error = _factorise(self._coarse_system())

    def stationary(self) -> Array:
        """Return the stationary probability of each decision state.

        The unknown is the charge's distribution given each hidden state, and not their joint one.
        So a rare delay, which may carry much of the cost, is as accurate as a common one.
        """
        mesh, capacity = self._mesh, self._capacity
        hidden = self._hidden_probabilities[:, None]

        def to_decision_states(conditional: Array) -> Array:
            return self._flight.T @ (mesh.from_hidden.T @ (hidden * conditional)).ravel()

        def system(conditional: Array) -> Array:
            sent = (self._wait_and_send.T @ to_decision_states(conditional)).reshape(-1, capacity)
            one_step_later = mesh.to_hidden.T @ sent / hidden
            return conditional - one_step_later + np.sum(hidden * conditional) / capacity

        def solve_coarse(conditional: Array) -> Array:
            weights = self._group_probabilities.repeat(capacity)
            return linalg.lu_solve(self._coarse_factors, weights * conditional, trans=1) / weights

        right_side = np.full((len(hidden), capacity), 1 / capacity)
        conditional = self._solve(system, solve_coarse, right_side)
        joint = to_decision_states(conditional.clip(0)).reshape(-1, capacity + 1)
        # Each node's own probability is known, so its row is scaled to exactly that.
        return joint * (mesh.probabilities / np.maximum(joint.sum(axis=1), 1e-300))[:, None]

    def relative_values(self, costs: Array) -> Array:
        """Return each send state's relative value, given the cost of each decision state.

        The costs must have the mean zero under the stationary distribution.
        """
        mesh = self._mesh

        def mean_after_flight(decision_values: Array) -> Array:
            return mesh.from_hidden @ (self._flight @ decision_values).reshape(-1, self._capacity)

        def system(values: Array) -> Array:
            next_values = mean_after_flight(self._wait_and_send @ (mesh.to_hidden @ values).ravel())
            return values - next_values + self._hidden_probabilities @ values.mean(axis=1)

        def solve_coarse(values: Array) -> Array:
            return linalg.lu_solve(self._coarse_factors, values)

        return self._solve(system, solve_coarse, mean_after_flight(costs.ravel()))

    def _group_hidden_states(self) -> None:
        """Merge neighbouring hidden states into a few groups that are about equally likely."""
        hidden = self._hidden_probabilities
        count = min(max(_COARSE_STATES // self._capacity, _MIN_GROUPS), _MAX_GROUPS)
        quantiles = np.cumsum(hidden) - hidden / 2
        bins = (quantiles * count).astype(int).clip(max=count - 1)
        _, group = np.unique(bins, return_inverse=True)  # This leaves out any empty group.
        # One matrix copies a group's value to its members, and the other averages over them.
        self._to_members = np.eye(group.max() + 1)[group]
        self._group_probabilities = hidden @ self._to_members
        self._to_groups = (self._to_members * hidden[:, None] / self._group_probabilities).T

    def _coarse_system(self) -> Array:
        """Return the coarse chain's I - P, with the term of rank one, as a dense matrix."""
        mesh, capacity, groups = self._mesh, self._capacity, len(self._group_probabilities)

        # Each node's matrix from the charge after one send to that after the next becomes one row.
        steps = self._flight @ self._wait_and_send
        from_charges = (np.arange(steps.shape[0]) % capacity).repeat(np.diff(steps.indptr))
        charge_pairs = from_charges * capacity + steps.indices % capacity
        by_node = sparse.csr_array(
            (steps.data, charge_pairs, steps.indptr[::capacity]),
            shape=(len(mesh.probabilities), capacity * capacity),
        )
        # Weight those rows by the probability of going from group g through node n to group h.
        group_to_node = self._to_groups @ mesh.from_hidden
        node_to_group = mesh.to_hidden @ self._to_members
        paths = np.einsum("gn,nh->ngh", group_to_node, node_to_group).reshape(-1, groups * groups)
        blocks = (by_node.T @ paths).reshape(capacity, capacity, groups, groups)
        transitions = blocks.transpose(2, 0, 3, 1).reshape(groups * capacity, -1)

        matrix = self._group_probabilities.repeat(capacity) / capacity - transitions
        matrix[np.diag_indices_from(matrix)] += 1
        return matrix

    def _solve(
        self,
        system: Callable[[Array], Array],
        solve_coarse: Callable[[Array], Array],
        right_side: Array,
    ) -> Array:
        """Solve system(x) = right_side by preconditioned GMRES, and record the residual."""

        def precondition(flat: Array) -> Array:
            """Replace the mean over each group by the coarse solution, and keep the rest."""
            residual = flat.reshape(right_side.shape)
            means = self._to_groups @ residual
            coarse = solve_coarse(means.ravel()).reshape(means.shape)
            return residual + self._to_members @ (coarse - means)

        shape = (right_side.size, right_side.size)
        operator = LinearOperator(shape, lambda x: system(precondition(x)).ravel(), dtype=float)
        flat, _ = gmres(operator, right_side.ravel(), rtol=1e-11, restart=200, maxiter=5)
        solution = precondition(flat)
        residual = np.linalg.norm(system(solution) - right_side)
        self.error = max(self.error, float(residual / (np.linalg.norm(right_side) or 1.0)))
        return solution


def _block_diagonal(rows: sparse.csr_array, blocks: int) -> sparse.csr_array:
    """Split a matrix's rows into equal blocks, and move each block into columns of its own."""
    height, width = rows.shape[0] // blocks, rows.shape[1]
    shifts = (np.arange(blocks) * width).repeat(np.diff(rows.indptr[::height]))
    shape = (rows.shape[0], blocks * width)
    return sparse.csr_array((rows.data, rows.indices + shifts, rows.indptr), shape=shape)


def _factorise(matrix: Array) -> tuple[tuple[Array, Array], float]:
    """Return a matrix's LU factors, and the relative error that rounding can cause in a solution.

    That error is large if a policy can stay for very long in either of two ranges of charge. The
    matrix is then nearly singular, and rounding decides how the time is shared between the two.
    """
    norm = np.linalg.norm(matrix, 1)
    with warnings.catch_warnings(action="ignore"):  # The error reports a singular matrix.
        factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
    inverse_condition, _ = linalg.lapack.dgecon(factors[0], norm)
    return factors, _ROUNDING_ERROR / max(inverse_condition, _ROUNDING_ERROR)
