"""The long-run distribution of a finite Markov chain that starts in its first state.

The chain ends in one of its closed classes, which are found from its graph. The long-run
distribution mixes the stationary distributions of those classes, each with the probability of
entering it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.numerics.linear_systems import LinearSystem, identity_minus

TOLERANCE = 1e-8
_DAMPING = 0.7  # Partial steps make a periodic chain converge too.
# A cost's relative rounding error. It matters in rare states, where a steep penalty is huge.
_ROUNDING = 1e-12
_STEPS_PER_ROUND = 15  # Convergence is checked once in each round.
_MAX_FACTORED_STATES = 60_000  # The LU factors of a larger chain may not fit in memory.
_ROUNDS_BEFORE_FACTORING = 30
_MAX_ENTRY_ROUNDS = 4000
_MAX_BOUNDING_STEPS = 300  # If `mean_cost_bounds` needs more, `long_run` is quicker.
_BOUNDING_DAMPING = 0.9  # It may use longer steps, since it is allowed to fail.
_MAX_UPDATES = 3 * 10**9  # Steps times transitions, which limits the time spent on a large chain.

# A large chain mixes slowly if a round changes its distribution by more than this share of what the
# round before did. The Gauss-Seidel method is then tried once.
_MIN_LARGE_STATES, _SLOW_SHRINKAGE = 10_000, 0.25

# These are the Krylov methods to try after each of these numbers of rounds. The first is quicker,
# and the second is more reliable.
_KRYLOV_AFTER = {
    10: partial(linalg.bicgstab, maxiter=600, rtol=1e-13),
    _ROUNDS_BEFORE_FACTORING: partial(linalg.gcrotmk, maxiter=40, rtol=1e-13),
}


def closed_classes(transitions: sparse.csr_array) -> Indices:
    """Number the closed classes from 0, and return each state's class, or -1 if it is transient."""
    count, components = csgraph.connected_components(transitions, connection="strong")
    origins = components.repeat(np.diff(transitions.indptr))
    is_closed = np.ones(count, dtype=bool)
    is_closed[origins[origins != components[transitions.indices]]] = False
    return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[components]


def long_run(
    transitions: sparse.csr_array,
    costs: Array,
    classes: Indices | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Array, float]:
    """Return the share of time in each state, and the relative error of the mean cost under it.

    A caller that already has the chain's `closed_classes` may pass them.
    """
    if classes is None:
        classes = closed_classes(transitions)
    probabilities, entry_error = _entry_probabilities(transitions, classes, tolerance)
    by_class = np.argsort(classes, kind="stable")
    _, *members_of = np.split(by_class, classes[by_class].searchsorted(range(len(probabilities))))

    shares, means, errors = np.zeros(len(costs)), [], []
    for members, probability in zip(members_of, probabilities, strict=True):
        stationary, error = _stationary(transitions[members][:, members], costs[members], tolerance)
        shares[members] = probability * stationary
        means.append(stationary @ costs[members])
        errors.append(error)
    total_error = probabilities @ errors + entry_error * np.ptp(means)
    return shares, float(total_error / (probabilities @ means or 1.0))


def mean_cost_bounds(
    transitions: sparse.csr_array, costs: Array, classes: Indices, tolerance: float
) -> tuple[float, float] | None:
    """Bound the long-run mean cost by value iteration, without finding the distribution.

    At a loose tolerance this is several times quicker than `long_run`. The bounds hold in every
    closed class, and so wherever the chain starts.

    Returns:
        The lower and the upper bound, whose midpoint has a relative error of at most `tolerance`.
        It is None if the chain mixes too slowly, or if its closed classes differ in their costs.
    """
    recurrent = classes >= 0
    transitions, costs = transitions[recurrent][:, recurrent], costs[recurrent]
    values = np.zeros(len(costs))
    for _ in range(_MAX_BOUNDING_STEPS):
        gains = costs + transitions @ values - values
        low, high = float(gains.min()), float(gains.max())
        if high - low <= 2 * tolerance * low:
            # Where the values are huge, rounding could have closed the bounds by chance.
            return (low, high) if _ROUNDING * abs(values).max() <= tolerance * low else None
        values += _BOUNDING_DAMPING * gains
    return None


def _entry_probabilities(
    transitions: sparse.csr_array, classes: Indices, tolerance: float
) -> tuple[Array, float]:
    """Return the probability of ending in each closed class, and an estimate of their error.

    They follow from the expected visits to the transient states. A small chain's visits are solved
    for. In a large chain, the probability mass is moved forward until little of it is left.
    """
    count = classes.max() + 1
    if count == 1:
        return np.ones(1), 0.0
    transient = classes < 0
    leaving = transitions[transient]
    start = np.eye(1, transient.sum())[0]

    def entries(visits: Array) -> Array:
        """Return the flow into each class from so many visits to each transient state."""
        return np.bincount(classes + 1, visits @ leaving)[1:].astype(float)

    if len(start) <= _MAX_FACTORED_STATES:
        matrix, leaks = identity_minus(transitions, transient)
        equations = LinearSystem(matrix)
        visits = equations.solve(start[:, None], transposed=True)[:, 0]
        # `identity_minus` leaks a little probability from each state. Put it back in that state,
        # scaled so that all of it reaches a closed class.
        exit_probabilities = equations.solve(leaving @ (~transient)[:, None].astype(float))
        lingering = (leaks * visits)[:, None] / exit_probabilities.clip(np.finfo(float).tiny)
        visits += equations.solve(lingering, transposed=True)[:, 0]
        probabilities = entries(visits)
        return probabilities, float(abs(probabilities.sum() - 1))

    within = leaving[:, transient].T.tocsr()
    mass, visits = start, np.zeros(len(start))
    probabilities, error = np.full(count, 1 / count), 1.0
    for _ in range(min(_max_rounds(transitions), _MAX_ENTRY_ROUNDS)):
        earlier_shape = mass / mass.sum()
        for _ in range(_STEPS_PER_ROUND):
            visits += _DAMPING * mass
            mass = mass + _DAMPING * (within @ mass - mass)
        # Once the remaining mass keeps its shape, it leaves in proportion to its present flow.
        remaining, flow = mass.sum(), entries(mass)
        if flow.any():
            probabilities = entries(visits) + remaining * flow / flow.sum()
            error = min(remaining, abs(mass - remaining * earlier_shape).sum())
        if error < tolerance:
            break
    return probabilities, float(error)


def _max_rounds(transitions: sparse.csr_array) -> int:
    return int(_MAX_UPDATES // (_STEPS_PER_ROUND * transitions.nnz) + 1)


def _stationary(
    transitions: sparse.csr_array, costs: Array, tolerance: float
) -> tuple[Array, float]:
    """Return an irreducible chain's stationary distribution, and the error of its mean cost.

    The error is a bound, since for any values v the true mean cost lies between the minimum and
    the maximum of costs + P v - v.
    """

    def error_of(distribution: Array, values: Array) -> float:
        gains, noise = costs + transitions @ values - values, _ROUNDING * costs
        mean = distribution @ costs
        return max((gains - noise).max() - mean, mean - (gains + noise).min(), 0.0)

    best: Array = np.full(len(costs), 1 / len(costs))
    best_error = np.inf
    for distribution, values in _approximations(transitions, costs):
        error = error_of(distribution, values)
        if error < best_error:
            best, best_error = distribution, error
        if error <= tolerance * (distribution @ costs):
            break
    return best, best_error


def _approximations(transitions: sparse.csr_array, costs: Array) -> Iterator[tuple[Array, Array]]:
    """Yield estimates of the stationary distribution and the relative values, the cheapest first.

    Rounds of power iteration come first, with other iterative methods in between. The last resort
    is to factor the equations.
    """
    size, forward = len(costs), transitions.T.tocsr()
    distribution: Array = np.full(size, 1 / size)
    values: Array = np.zeros(size)
    can_factor = size <= _MAX_FACTORED_STATES
    rounds = _ROUNDS_BEFORE_FACTORING if can_factor else _max_rounds(transitions)
    change, may_sweep = np.inf, size >= _MIN_LARGE_STATES
    for done in range(1, rounds + 1):
        earlier, earlier_change = distribution, change
        for _ in range(_STEPS_PER_ROUND):
            distribution = distribution + _DAMPING * (forward @ distribution - distribution)
            values = values + _DAMPING * (costs + transitions @ values - values)
        values -= distribution @ values
        yield distribution, values
        change = abs(distribution - earlier).sum()
        if may_sweep and change > _SLOW_SHRINKAGE * earlier_change:
            may_sweep = False
            with suppress(RuntimeError):  # The matrix may be singular in floating point.
                yield _by_gauss_seidel(transitions, costs, distribution)
        if method := _KRYLOV_AFTER.get(done):
            yield _by_krylov(method, transitions, forward, costs, distribution)
    if can_factor:
        # The first state's value is fixed at 0, and the mean cost takes its place as an unknown.
        system = sparse.hstack([np.ones((size, 1)), (sparse.eye_array(size) - transitions)[:, 1:]])
        with suppress(RuntimeError):  # The matrix may be singular in floating point.
            equations = LinearSystem(system.tocsr(), prefer_factors=True)
            distribution = equations.solve(np.eye(size, 1), transposed=True)[:, 0].clip(0)
            values = equations.solve(costs[:, None])
            yield distribution / distribution.sum(), np.append(0, values[1:])


def _by_gauss_seidel(
    transitions: sparse.csr_array, costs: Array, guess: Array
) -> tuple[Array, Array]:
    """Solve as `_by_krylov` does, but let each iteration follow all the moves to later states.

    If the states are in breadth-first order, an iteration then covers a whole run of growing ages.
    """
    triangle = (sparse.eye_array(len(costs)) - sparse.triu(transitions)).tocsc()
    # With these options SuperLU keeps the triangle as it is, and only serves to solve it quickly.
    sweep = linalg.splu(triangle, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1).solve
    back = sparse.tril(transitions, -1, format="csr")
    method = partial(linalg.bicgstab, maxiter=100, rtol=1e-11)

    distribution = abs(_solve(method, lambda x: x - sweep(x @ back, "T") + guess * x.sum(), guess))
    distribution /= distribution.sum()
    excess = sweep(costs - distribution @ costs)
    return distribution, _solve(method, lambda v: v - sweep(back @ v) + distribution @ v, excess)


def _by_krylov(
    method: Callable[..., Any],
    transitions: sparse.csr_array,
    forward: sparse.csr_array,
    costs: Array,
    guess: Array,
) -> tuple[Array, Array]:
    """Solve for the stationary distribution and the values with a Krylov method.

    I - P is singular, but adding a term of rank one, made from any distribution, makes it regular.
    """
    distribution = abs(_solve(method, lambda x: x - forward @ x + guess * x.sum(), guess))
    values = _solve(method, lambda v: v - transitions @ v + guess @ v, costs)
    return distribution / distribution.sum(), values


def _solve(method: Callable[..., Any], product: Callable[[Array], Array], right: Array) -> Array:
    """Solve product(x) = right. The method may diverge, so the answer must be checked."""
    operator = linalg.LinearOperator((len(right), len(right)), product, dtype=float)
    with np.errstate(all="ignore"):
        found = method(operator, right, right)[0]
    return np.asarray(found) if abs(found).max() < 1e100 else right
