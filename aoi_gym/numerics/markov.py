"""Where a finite Markov chain spends its time in the long run, from its first state."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from aoi_gym.common.aliases import Array, Indices

_TOLERANCE = 1e-8
_DAMPING = 0.7  # so that a periodic chain settles too
_ROUNDING = 1e-12  # of a state's cost, which a steep penalty makes huge in unlikely states
_ROUND = 15  # steps between two checks
_MOST_FACTORED = 60_000  # states; past this the factors may not fit in memory
_QUICK_ROUNDS, _MOST_UPDATES = 30, 3 * 10**9
_KRYLOV_AFTER = {  # so many rounds; the first is much quicker, and the second seldom breaks down
    10: partial(linalg.bicgstab, maxiter=600),
    _QUICK_ROUNDS: partial(linalg.gcrotmk, maxiter=40),
}


def long_run(transitions: sparse.csr_array, costs: Array) -> tuple[Array, float]:
    """The share of time in each state, and the relative error of the mean of `costs` under it.

    However unlikely the way into a closed class, the chain ends in one. So the classes are found
    from the graph, and no iteration has to wait for that.
    """
    count, label = csgraph.connected_components(transitions, connection="strong")
    rows, columns = transitions.nonzero()
    closed = np.setdiff1d(np.arange(count), label[rows[label[rows] != label[columns]]])
    chances, doubt = _entry_chances(transitions, label, closed)
    law, means, errors = np.zeros(len(costs)), [], []
    for one, chance in zip(closed, chances, strict=True):
        members = np.flatnonzero(label == one)
        own, error = _stationary(transitions[members][:, members], costs[members])
        law[members] = chance * own
        means.append(own @ costs[members])
        errors.append(error)
    return law, float((chances @ errors + doubt * np.ptp(means)) / (chances @ means or 1.0))


def _entry_chances(
    transitions: sparse.csr_array, label: Indices, closed: Indices
) -> tuple[Array, float]:
    """Of ending in each closed class, and how far off those may be in all."""
    if len(closed) == 1:
        return np.ones(1), 0.0
    is_open = ~np.isin(label, closed)
    leaving = transitions[is_open]
    within = leaving[:, is_open].T.tocsr()
    mass, visits = np.zeros((2, is_open.sum()))
    mass[0], chances, doubt = 1.0, np.full(len(closed), 1 / len(closed)), 1.0

    def exits(weights: Array) -> Array:
        return np.bincount(label, weights @ leaving)[closed].astype(float)

    for _ in range(min(_MOST_UPDATES // (_ROUND * transitions.nnz) + 1, 4000)):
        for _ in range(_ROUND):
            visits += _DAMPING * mass
            mass += _DAMPING * (within @ mass - mass)
        # Once the mass that is left has mixed, it leaves in the shares of its present flow.
        flow, earlier = exits(mass), chances
        if flow.all() or mass.sum() < _TOLERANCE:
            chances = exits(visits) + mass.sum() * flow / (flow.sum() or 1.0)
            if (doubt := float(abs(chances - earlier).sum())) < _TOLERANCE:
                break
    return chances, doubt


def _stationary(transitions: sparse.csr_array, costs: Array) -> tuple[Array, float]:
    """Of an irreducible chain: its law, and a bound on the error of the mean cost under that.

    For any values v, the mean cost lies between the least and the greatest of costs + Pv - v.
    """

    def error_of(law: Array, values: Array) -> float:
        gains, noise = costs + transitions @ values - values, _ROUNDING * costs
        mean = law @ costs
        return max((gains - noise).max() - mean, mean - (gains + noise).min(), 0.0)

    best = np.full(len(costs), 1 / len(costs)), np.inf
    for law, values in _attempts(transitions, costs):
        if (error := error_of(law, values)) < best[1]:
            best = law, error
        if error <= _TOLERANCE * (law @ costs):
            break
    return best


def _attempts(transitions: sparse.csr_array, costs: Array) -> Iterator[tuple[Array, Array]]:
    """Guesses at the law and the values, the cheap ones first."""
    size, forward = len(costs), transitions.T.tocsr()
    law, values = np.full(size, 1 / size), np.zeros(size)
    can_factor = size <= _MOST_FACTORED
    for done in range(_QUICK_ROUNDS if can_factor else _MOST_UPDATES // (_ROUND * forward.nnz) + 1):
        for _ in range(_ROUND):
            law = law + _DAMPING * (forward @ law - law)
            values = values + _DAMPING * (costs + transitions @ values - values)
        values -= law @ values
        yield law, values
        if method := _KRYLOV_AFTER.get(done + 1):  # it mixes slowly, so solve the equations
            yield _by_krylov(method, transitions, forward, costs, law)
    if can_factor:  # the first unknown is the mean cost
        system = sparse.hstack([np.ones((size, 1)), (sparse.eye_array(size) - transitions)[:, 1:]])
        with suppress(RuntimeError):  # singular to the precision of floats
            factors = linalg.splu(system.tocsc())
            law = factors.solve(np.eye(1, size)[0], "T").clip(0)
            yield law / law.sum(), np.append(0, factors.solve(costs)[1:])


def _by_krylov(
    method: Callable[..., Any],
    transitions: sparse.csr_array,
    forward: sparse.csr_array,
    costs: Array,
    guess: Array,
) -> tuple[Array, Array]:
    """I - P is singular; a term of rank one, made from any law, makes it regular."""

    def solve(product: Callable[[Array], Array], right: Array) -> Array:
        operator = linalg.LinearOperator(transitions.shape, product, dtype=float)
        with np.errstate(all="ignore"):  # the answer is checked, and may be useless
            found = method(operator, right, right, rtol=1e-13)[0]
        return np.asarray(found) if abs(found).max() < 1e100 else right

    law = abs(solve(lambda x: x - forward @ x + guess * x.sum(), guess))
    return law / law.sum(), solve(lambda v: v - transitions @ v + guess @ v, costs)
