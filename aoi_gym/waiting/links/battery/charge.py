"""The Markov chain of the charge and the delay under a policy: its stationary law and its values.

It is watched just after a send, when the charge c is 0 to B - 1 and the delays are in a hidden
state k of their mesh. Arrays over those states have shape (hidden, B); arrays over the states of
choice have shape (nodes, B + 1). Both linear systems are solved by GMRES. The charge mixes slowly,
so a direct solve of the same chain with few hidden states goes first.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, gmres

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.waiting.delays.rule import Mesh

_DEVIATIONS, _MARGIN = 8, 10  # so many from its mean, a Poisson count has a chance below 1e-14
_ROUNDING = 1e-16
_DIRECT_STATES, _MOST_GROUPS = 1300, 8


def charging(charges: Indices, means: Array, size: int) -> sparse.csr_array:
    """A row for each charge: its law on 0..size after a Poisson number of arrivals."""
    means, room = np.minimum(means, 1e9), size - charges
    spread = _DEVIATIONS * np.sqrt(means)
    fewest = np.minimum((means - spread).clip(0), room).astype(np.intp)
    most = np.minimum(np.ceil(means + spread + _MARGIN * (means > 0)), room).astype(np.intp)
    lengths = most - fewest + 1
    starts = np.append(0, np.cumsum(lengths))
    counts = np.arange(starts[-1]) - (starts[:-1] - fewest).repeat(lengths)
    logs = counts * np.log(np.maximum(means, 1e-300)).repeat(lengths) - means.repeat(lengths)
    logs -= special.gammaln(np.arange(1.0, size + 2))[counts]
    chances = np.exp(np.maximum(logs, -200))  # subnormal numbers are very slow
    chances[starts[1:] - 1] = 0
    chances[starts[1:] - 1] = (1 - np.add.reduceat(chances, starts[:-1])).clip(0)
    counts += charges.repeat(lengths)
    return sparse.csr_array((chances, counts, starts), shape=(len(charges), size + 1))


def after_sending(charges: Indices, means: Array, size: int) -> sparse.csr_array:
    """The same on 0..size - 1, once a unit is spent. An empty battery spends the next arrival."""
    law = charging(charges, means, size)
    left = np.maximum(law.indices - 1, 0)
    return sparse.csr_array((law.data, left, law.indptr), shape=(len(charges), size))


def _by_node(rows: sparse.csr_array, nodes: int) -> sparse.csr_array:
    """Equally many rows for each node, as one block-diagonal matrix."""
    each, width = rows.shape[0] // nodes, rows.shape[1]
    shifts = (np.arange(nodes) * width).repeat(np.diff(rows.indptr[::each]))
    shape = (rows.shape[0], nodes * width)
    return sparse.csr_array((rows.data, rows.indices + shifts, rows.indptr), shape=shape)


class ChargeChain:
    """`error` is the relative error of its solves so far: their rounding, or their residual."""

    def __init__(self, mesh: Mesh, rate: float, waits: Array) -> None:
        nodes, size = len(waits), waits.shape[1] - 1
        delays, charges = mesh.given.observations[:, -1], np.arange(size + 1)
        flights = charging(np.tile(charges[:-1], nodes), (rate * delays).repeat(size), size)
        self._flying = _by_node(flights, nodes)
        sends = after_sending(np.tile(charges, nodes), rate * waits.ravel(), size)
        self._waiting = _by_node(sends, nodes)
        self._mesh, self._size, self.error = mesh, size, 0.0
        self._hidden = np.maximum(mesh.probabilities @ mesh.to_hidden, 1e-100)
        self._factorise()

    def stationary(self) -> Array:
        """The probability of each state of choice.

        The unknown is the charge's law given the hidden state, so that a rare delay, which may
        carry much of the cost, is as accurate as a common one.
        """
        mesh, hidden = self._mesh, self._hidden[:, None]

        def at_choice(laws: Array) -> Array:
            return self._flying.T @ (mesh.from_hidden.T @ (hidden * laws)).ravel()

        def system(laws: Array) -> Array:
            sent = (self._waiting.T @ at_choice(laws)).reshape(-1, self._size)
            return laws - mesh.to_hidden.T @ sent / hidden + np.sum(hidden * laws) / self._size

        def coarse(laws: Array) -> Array:
            shares = self._group_shares.repeat(self._size)
            return linalg.lu_solve(self._factors, shares * laws, trans=1) / shares

        laws = self._solve(system, coarse, np.full((len(hidden), self._size), 1 / self._size))
        joint = at_choice(laws.clip(0)).reshape(-1, self._size + 1)
        return joint * (mesh.probabilities / np.maximum(joint.sum(axis=1), 1e-300))[:, None]

    def values(self, costs: Array) -> Array:
        """The relative values just after a send, of costs whose stationary mean is zero."""
        mesh = self._mesh

        def after_flight(at_choice: Array) -> Array:
            return mesh.from_hidden @ (self._flying @ at_choice).reshape(-1, self._size)

        def system(values: Array) -> Array:
            later = after_flight(self._waiting @ (mesh.to_hidden @ values).ravel())
            return values - later + self._hidden @ values.mean(axis=1)

        def coarse(values: Array) -> Array:
            return linalg.lu_solve(self._factors, values)

        return self._solve(system, coarse, after_flight(costs.ravel()))

    def _factorise(self) -> None:
        """The same system, with the hidden states merged into a few equally likely groups."""
        mesh, size, hidden = self._mesh, self._size, self._hidden
        wanted = min(max(_DIRECT_STATES // size, 2), _MOST_GROUPS)
        place = ((np.cumsum(hidden) - hidden / 2) * wanted).astype(int).clip(max=wanted - 1)
        group = np.unique(place, return_inverse=True)[1]
        count = group.max() + 1
        self._spread = np.eye(count)[group]
        self._group_shares = hidden @ self._spread
        self._gather = (self._spread * hidden[:, None] / self._group_shares).T

        steps = self._flying @ self._waiting
        sources = (np.arange(steps.shape[0]) % size).repeat(np.diff(steps.indptr))
        pairs = (steps.data, sources * size + steps.indices % size, steps.indptr[::size])
        by_node = sparse.csr_array(pairs, shape=(len(mesh.probabilities), size * size))
        into, out = self._gather @ mesh.from_hidden, mesh.to_hidden @ self._spread
        blocks = by_node.T @ np.einsum("gn,nh->ngh", into, out).reshape(-1, count * count)
        matrix = -blocks.reshape(size, size, count, count).transpose(2, 0, 3, 1)
        matrix = matrix.reshape(count * size, -1) + self._group_shares.repeat(size) / size
        matrix[np.diag_indices_from(matrix)] += 1
        norm = np.linalg.norm(matrix, 1)
        with warnings.catch_warnings(action="ignore"):  # of a singular one, which `error` tells
            self._factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        # A policy that can stay for ages in either of two ranges of charge makes this all but
        # singular: rounding then decides how the time is shared between them.
        conditioning, _ = linalg.lapack.dgecon(self._factors[0], norm)
        self.error = _ROUNDING / max(conditioning, _ROUNDING)

    def _solve(
        self, system: Callable[[Array], Array], coarse: Callable[[Array], Array], target: Array
    ) -> Array:
        def guess(flat: Array) -> Array:
            residual = flat.reshape(target.shape)
            merged = self._gather @ residual
            return residual + self._spread @ (coarse(merged.ravel()).reshape(merged.shape) - merged)

        shape = (target.size, target.size)
        operator = LinearOperator(shape, lambda flat: system(guess(flat)).ravel(), dtype=float)
        found = guess(gmres(operator, target.ravel(), rtol=1e-11, restart=200, maxiter=5)[0])
        miss = np.linalg.norm(system(found) - target) / (np.linalg.norm(target) or 1.0)
        self.error = max(self.error, float(miss))
        return found
