"""Random chains, penalties and caps, against arithmetic that shares nothing with the oracle."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

from aoi_gym import Chain, Problem, evaluate, solve

AREAS = {
    "power": lambda age, a: age ** (a + 1) / (a + 1),
    "exp": lambda age, a: np.expm1(a * age) / a - age,
    "stair": lambda age, a: sum((age - step / a).clip(0) for step in range(1, 60)),
}


class Case:
    """A random chain, penalty and rate cap, whose policies are scored by direct sums."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        size = rng.integers(2, 6)
        self.delays = np.sort(rng.exponential(1, size) ** 1.5).clip(max=6 + np.arange(size))
        self.transitions = rng.dirichlet(np.full(size, 0.7), size)
        self.shares = np.linalg.matrix_power(self.transitions, 4096)[0]
        self.kind, self.alpha = list(AREAS)[seed % 3], rng.uniform(0.3, 1.5)
        self.max_wait = rng.choice([0.3, 4.0])
        self.min_interval = (self.shares @ self.delays + rng.uniform(0, self.max_wait)) * (seed % 2)

    def problem(self, unit=1.0):
        alpha = self.alpha if self.kind == "power" else self.alpha / unit
        rate = 1 / (self.min_interval * unit) if self.min_interval else None
        chain = Chain(self.delays * unit, self.transitions)
        return Problem(chain, f"{self.kind}:alpha={alpha}", self.max_wait * unit, rate)

    def costs(self, waits):
        area, last = AREAS[self.kind], self.delays
        peaks = area((last + waits)[:, None] + last, self.alpha)
        return self.shares * ((peaks * self.transitions).sum(axis=1) - area(last, self.alpha))

    def interval(self, waits):
        return self.shares @ (self.delays + waits)

    def ratio(self, waits):
        return self.costs(waits).sum() / self.interval(waits)

    def linear_programme(self):
        """Over mixtures of the waits at which a stair's cost bends, scaled to E[Y + Z] = 1."""
        sums = np.add.outer(self.delays, self.delays).ravel()
        bends = np.subtract.outer(np.arange(60) / self.alpha, sums).ravel()
        waits = np.unique(np.append(bends, 0).clip(0, self.max_wait))
        costs = np.array([self.costs(wait) / self.shares for wait in waits]).ravel()
        intervals = np.add.outer(waits, self.delays).ravel()
        states = np.tile(np.eye(len(self.delays)), len(waits)) - self.shares[:, None]
        sides = np.append(np.zeros(len(states)), 1)
        cap = np.full((1, len(costs)), self.min_interval)
        return optimize.linprog(costs, cap, [1], np.vstack([states, intervals]), sides).fun


@pytest.mark.parametrize("seed", range(36))
def test_the_optimum_agrees_with_a_general_optimiser(seed):
    case = Case(seed)
    if case.kind == "stair":
        expected = case.linear_programme()
    else:
        start = np.full(len(case.delays), case.max_wait / 2)
        expected = np.exp(
            optimize.minimize(
                lambda waits: np.log(case.ratio(waits)),
                start,
                method="SLSQP",
                bounds=[(0, case.max_wait)] * len(start),
                constraints={"type": "ineq", "fun": lambda w: case.interval(w) - case.min_interval},
                options={"ftol": 1e-13, "maxiter": 500},
            ).fun
        )
    assert solve(case.problem()).average_penalty == approx(expected, rel=2e-6, abs=1e-12)


@pytest.mark.parametrize("seed", range(36))
def test_no_random_policy_beats_the_oracle(seed):
    case = Case(seed)
    problem = case.problem()
    best = solve(problem).policy(case.delays[:, None])
    for noise in np.geomspace(1e-4, 3, 12):
        waits = (best + case.rng.normal(0, noise, len(best))).clip(0, case.max_wait)
        score = evaluate(problem, lambda last, w=waits: w[abs(last - case.delays).argmin(axis=1)])
        assert score.average_penalty == approx(case.ratio(waits), rel=1e-9, abs=1e-12)
        assert score.feasible == (case.interval(waits) >= case.min_interval * (1 - 1e-6))
        assert score.gap >= -1e-6


@pytest.mark.parametrize("seed", range(18))
def test_the_optimum_scales_with_the_unit_of_time(seed):
    case = Case(seed)
    expected = solve(case.problem()).average_penalty
    for unit in (1e-3, 1e3):
        scale = unit**case.alpha if case.kind == "power" else 1
        assert solve(case.problem(unit)).average_penalty == approx(expected * scale, rel=1e-6)
