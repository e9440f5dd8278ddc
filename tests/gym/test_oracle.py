"""The solver against numbers from elsewhere: another solver's, closed forms, and scipy's."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

from aoi_gym import AccuracyWarning, Chain, DelayProcess, InputError, Problem, evaluate, solve, task
from aoi_gym.problems import solving as solver

OPTIMA = json.loads((Path(__file__).parents[1] / "data/optima.json").read_text())


@pytest.mark.parametrize("row", OPTIMA, ids=lambda row: " ".join(map(str, row["problem"].values())))
def test_the_optimum_matches_an_independent_solver(row):
    problem = Problem(**row["problem"])
    best, stair = solve(problem), "stair" in row["problem"]["penalty"]
    tolerance = 1e-5 if stair and not problem.delay.discrete else 1e-6
    assert best.converged
    assert best.average_penalty == approx(row["average_penalty"], rel=tolerance)
    assert best.zero_wait_penalty == approx(row["zero_wait_penalty"], rel=tolerance)
    assert stair or best.mean_interval == approx(row["mean_interval"], rel=1e-4)
    assert "task" not in row or task(row["task"]) == problem
    score = evaluate(problem, best.policy)
    assert score.feasible
    assert abs(score.gap) < 1e-6


@pytest.mark.parametrize(
    ("method", "name"),
    [("algorithm1", name) for name in ("TwoState", "Periodic", "Steep", "StairCap", "Exponential")]
    + [("algorithm2", "Exponential"), ("algorithm2", "RateCap")],
)
def test_the_papers_algorithms_find_the_same_optimum(method, name):
    expected = next(row["average_penalty"] for row in OPTIMA if row.get("task") == name)
    assert solve(name, method).average_penalty == approx(expected, rel=1e-6)


def water_filling_optimum(mean, tail):
    """Theorem 4 from P(Y > y): the level b solves E[max(b, Y)^2] = 2 b E[max(b, Y)]."""

    def excess(level):
        first, second = tail(level)
        return level**2 + second - 2 * level * (level + first)

    return mean + optimize.brentq(excess, 1e-9, 1e9, xtol=1e-14)


@pytest.mark.parametrize("c", [2.02, 2.1, 2.5])
def test_a_barely_finite_variance_is_solved_exactly(c):
    def tail(b):  # the integrals of P(Y > y) and 2 y P(Y > y) from b on
        first = (1 + b) ** (1 - c) / (c - 1)
        return first, 2 * ((1 + b) ** (2 - c) / (c - 2) - first)

    best = solve(Problem(f"scipy.lomax:c={c}", max_wait=1000))
    assert best.average_penalty == approx(water_filling_optimum(1 / (c - 1), tail), rel=1e-6)


@pytest.mark.parametrize(("sigma", "eta"), [(2.5, 0.99), (3, -0.99), (0.3, 0.9), (4, 0.3)])
def test_extreme_log_normal_chains_match_their_closed_form(sigma, eta):
    """Under linear age only E[Y' | y] matters, and it is a power of y."""
    problem = Problem(f"lognormal:sigma={sigma},eta={eta}", max_wait=10)
    x = np.linspace(-12, 20, 640_001)
    last = np.exp(sigma * x - sigma**2 / 2)
    following, weights = np.exp(sigma * eta * x - (sigma * eta) ** 2 / 2), stats.norm.pdf(x) * 5e-5
    price = 1.0
    for _ in range(12):
        interval = last + (price - last - following).clip(0, 10)
        price = weights @ (interval**2 / 2 + interval * following) / (weights @ interval)
    best = solve(problem)
    assert best.average_penalty == approx(price, rel=1e-6)
    assert best.zero_wait_penalty == approx(np.exp(sigma**2) / 2 + np.exp(eta * sigma**2), rel=1e-6)
    assert problem.delay.correlation == approx(
        np.expm1(eta * sigma**2) / np.expm1(sigma**2), abs=1e-6
    )


def test_the_error_estimate_covers_quantiles_that_give_out_early():
    def tail(b):
        weighted = (stats.arcsine.sf, lambda y: 2 * y * stats.arcsine.sf(y))
        return [integrate.quad(f, min(b, 1), 1, epsabs=1e-11)[0] for f in weighted]

    best = solve(Problem("scipy.arcsine"))
    assert best.average_penalty == approx(water_filling_optimum(0.5, tail), rel=best.error)


def test_capped_delays_match_their_closed_form():
    def tail(b):
        return math.exp(-b) - math.exp(-2), 2 * (b + 1) * math.exp(-b) - 6 * math.exp(-2)

    def bounded(b):
        return tail(min(b, 2))

    best = solve(Problem("exponential:mean=1,cap=2"))
    assert best.average_penalty == approx(
        water_filling_optimum(1 - math.exp(-2), bounded), rel=1e-6
    )


def test_capped_correlated_delays_match_a_double_integral():
    def cost(w, x):
        last, following = (min(math.exp(s - 0.5), 3) for s in (x, 0.6 * x + 0.8 * w))
        return (math.exp(0.2 * (last + following)) - math.exp(0.2 * last)) / 0.2 - following

    def inner(x):
        kink = [np.clip((math.log(3) + 0.5 - 0.6 * x) / 0.8, -8, 8)]
        return integrate.quad(lambda w: cost(w, x) * math.exp(-w * w / 2), -9, 9, points=kink)[0]

    kink = [math.log(3) + 0.5]
    total = integrate.quad(lambda x: inner(x) * math.exp(-x * x / 2), -9, 9, points=kink)[0]
    mean = stats.norm.cdf(kink[0] - 1) + 3 * stats.norm.sf(kink[0])
    best = solve(Problem("lognormal:sigma=1,eta=0.6,cap=3", "exp:alpha=0.2"))
    assert best.zero_wait_penalty == approx(total / (2 * math.pi) / mean, rel=1e-6)


@pytest.mark.parametrize("delay", ["two-state:rho=0", "exponential"])
def test_a_cap_that_only_the_longest_waits_meet_is_solved(delay):
    best = solve(Problem(delay, max_wait=3, max_rate=0.25))
    assert best.converged
    assert best.average_penalty == approx(17 / 8 + 1)  # E[(Y + 3)^2] / (2 E[Y + 3]) + E[Y]
    assert best.price >= 4 + 2  # At a lower price, the best wait after a delay of 2 is under 3.


def test_a_stair_under_a_binding_cap_blends_across_the_jump():
    best = solve(Problem("two-state:rho=0.4", "stair:alpha=1", max_rate=1 / 2.2))
    assert (best.average_penalty, best.mean_interval) == approx((1.60, 2.2))


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("name", ["Quadratic", "RateCap", "Stair"])
def test_continuous_optima_scale_with_the_unit_of_time(name, unit):
    row = next(row for row in OPTIMA if row.get("task") == name)
    spec, power = row["problem"], {"Quadratic": 2, "RateCap": 1, "Stair": 0}[name]
    penalty = f"stair:alpha={1 / unit}" if name == "Stair" else spec["penalty"]
    rate = spec["max_rate"] / unit if "max_rate" in spec else None
    best = solve(Problem(f"{spec['delay']},mean={unit}", penalty, 10 * unit, rate))
    assert best.average_penalty == approx(row["average_penalty"] * unit**power, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "function"),
    [("Quadratic", lambda age: age**2), ("Steep", math.expm1), ("StairCap", np.floor)],
)
def test_a_users_function_gives_the_named_penaltys_optimum(name, function):
    row = next(row for row in OPTIMA if row.get("task") == name)
    best = solve(Problem(**row["problem"] | {"penalty": function}))
    assert best.average_penalty == approx(row["average_penalty"], rel=1e-6)


def test_a_users_delay_class_is_solved():
    class Coin(DelayProcess):
        def states(self):
            return np.array([[0.0], [2.0]]), np.array([0.5, 0.5])

        def successors(self, observations):
            return np.array([0.0, 2.0]), np.array([0.5, 0.5])

    assert solve(Problem(Coin())).average_penalty == approx(2 * math.sqrt(2) - 1)
    assert Coin().sample(4000, seed=0).mean() == approx(1, abs=0.06)


def test_a_chain_of_order_two_is_the_introductions_cycle():
    chain = Chain([[0, 0], [0, 2], [2, 2], [2, 0]], np.roll(np.eye(4), 1, axis=1))
    assert solve(Problem(chain)).average_penalty == approx(4 * math.sqrt(2) - 4)


def test_an_optimum_of_zero_gives_a_gap_of_zero_or_infinity():
    problem = Problem("constant:value=1", "stair:alpha=0.25")
    assert solve(problem).average_penalty == 0
    assert evaluate(problem, lambda delays: 1.0).gap == 0
    assert evaluate(problem, lambda delays: 5.0).gap == math.inf


def test_a_missed_tolerance_gives_a_warning(monkeypatch):
    monkeypatch.setattr(solver, "TOLERANCE", 1e-13)
    with pytest.warns(AccuracyWarning, match="accurate to only"):
        assert not solve("LogNormal").converged


@pytest.mark.parametrize("shape", [(3,), (3, 1)])
def test_regrets_take_waits_as_a_policy_or_a_vector_environment_shapes_them(shape):
    # With a constant delay of 1 the price is 1.5, so a wait z has the regret (z^2 + z) / 2.
    best, waits = solve(Problem("constant:value=1")), np.reshape([0, 1, 2], shape)
    assert best.regrets(np.ones((3, 1)), waits) == approx([0, 1, 3])
    with pytest.raises(InputError, match="4 observations but 3 waits"):
        best.regrets(np.ones((4, 1)), waits)
