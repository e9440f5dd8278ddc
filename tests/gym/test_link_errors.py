"""The links' stated errors must cover their true errors, and must not be uselessly large.

Most tests make a solver inaccurate on purpose, since a true error near zero would show nothing.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from aoi_gym import AccuracyWarning, Problem, solve, task
from aoi_gym.numerics import pricing
from aoi_gym.waiting.links import fading
from aoi_gym.waiting.links.battery import chain as battery_chain
from aoi_gym.waiting.links.battery import link as battery
from aoi_gym.waiting.links.link import no_wait
from aoi_gym.waiting.links.lossy import link as lossy
from aoi_gym.waiting.links.paper import methods
from aoi_gym.waiting.links.paper.integrals import integrate

TWO_STATE_OPTIMUM = 2 * math.sqrt(2) - 1  # By Theorem 4, for i.i.d. delays of 0 or 2.


def assert_error_is_honest(value, truth, stated_error, max_factor):
    true_error = abs(value - truth) / value
    assert true_error > 1e-9
    assert true_error <= stated_error <= max_factor * true_error


@pytest.mark.parametrize(
    ("module", "problem", "optimum", "max_factor"),
    [
        (battery, task("Battery"), 3.478786983, 10),
        (lossy, Problem("two-state:rho=0", loss=0), TWO_STATE_OPTIMUM, 200),
        (fading, task("Flicker"), 1.880707227, 100),
    ],
    ids=["battery", "lossy", "fading"],
)
def test_policy_iteration_that_stops_early_bounds_its_distance_from_the_optimum(
    module, problem, optimum, max_factor, monkeypatch
):
    monkeypatch.setattr(module, "_MAX_ITERATIONS", 1)
    with pytest.warns(AccuracyWarning):
        best = solve(problem)
    assert not best.converged
    assert_error_is_honest(best.average_penalty, optimum, best.error, max_factor)


def test_a_search_for_the_price_that_stops_early_says_so(monkeypatch):
    def stops_at_once(link, zero_wait):
        return pricing.search(
            lambda price: methods.best_response(link, price), zero_wait.ratio, 0.0, 0.5
        )

    monkeypatch.setitem(methods.METHODS, "dinkelbach", stops_at_once)
    with pytest.warns(AccuracyWarning):
        best = solve(Problem("two-state:rho=0"))
    assert_error_is_honest(best.average_penalty, TWO_STATE_OPTIMUM, best.error, 100)


def test_a_coarse_integral_on_the_papers_link_covers_its_error():
    # With exponential delays and the water level b, eq. 18 gives E[q] = E[L^2] / 2 + E[L], where
    # L = max(Y, b) has E[L] = b + exp(-b) and E[L^2] = b^2 + 2 (b + 1) exp(-b).
    level, link = 0.9, Problem("exponential").link
    cost = level**2 / 2 + (level + 1) * math.exp(-level) + level + math.exp(-level)
    value = integrate(link, lambda given: (level - given.observations[:, -1]).clip(0), 1e-3)
    assert_error_is_honest(value.cost, cost, value.error, 300)


@pytest.mark.parametrize("name", ["Exponential", "Battery", "Flicker"])
def test_scores_and_optima_include_the_error_of_the_quadrature_rule(name, monkeypatch):
    class InaccurateRule:
        error = 1e-3

        def __getattr__(self, attribute):
            return getattr(rule, attribute)

    link = task(name).link
    rule = link.rule
    monkeypatch.setattr(link, "rule", InaccurateRule())
    assert link.score(no_wait).error == pytest.approx(1e-3, rel=0.01)
    assert link.solve().best.error == pytest.approx(1e-3, rel=0.01)


def test_a_lossy_score_on_a_coarse_lattice_covers_its_error():
    # The send age is a geometric sum of L = Y + Z, where Z = 3 after a delay below 0.7.
    loss, edge = 0.5, 0.7
    mean = 1 + 3 * (1 - math.exp(-edge))
    square = 2 + 6 * (1 - (edge + 1) * math.exp(-edge)) + 9 * (1 - math.exp(-edge))
    truth = square / (2 * mean) + mean * loss / (1 - loss) + 1
    link = Problem("exponential", loss=loss).link
    value = link.score(lambda observations: 3.0 * (observations[:, 1] < edge), tolerance=1)
    assert_error_is_honest(value.ratio, truth, value.error, 300)


def test_a_lossy_score_includes_the_error_of_its_grid():
    link = Problem("constant:value=1", loss=0.999).link
    value = link.score(no_wait)
    truth = 1 / 2 + 0.999 / (1 - 0.999) + 1
    assert abs(value.ratio / truth - 1) <= value.error
    assert 1e-6 < value.error < 1e-5


def test_a_battery_score_reports_a_linear_solve_that_has_not_converged(monkeypatch):
    monkeypatch.setattr(battery_chain, "gmres", lambda _, right_side, **__: (right_side, 1))
    link = Problem("lognormal:sigma=1,eta=0.9", battery=4, harvest_rate=0.5).link
    assert link.score(no_wait).error > 1e-3


def test_a_battery_optimum_reports_a_disagreement_between_its_two_meshes(monkeypatch):
    link = Problem("exponential", battery=1, harvest_rate=1).link
    score = link.score

    def one_percent_higher(policy):
        value = score(policy)
        return replace(value, cost=1.01 * value.cost)

    monkeypatch.setattr(link, "score", one_percent_higher)
    assert np.isclose(link.solve().best.error, 0.01, rtol=0.01)


def test_a_lossy_score_covers_its_error_on_delays_with_a_gap():
    # The delay is uniform on [1, 2] nine times in ten, and otherwise on [20, 21].
    delay = stats.rv_histogram(([9, 0, 1], [1, 2, 20, 21]), density=False)()
    mean_delay, mean_square = 0.9 * 1.5 + 0.1 * 20.5, 0.9 * 1.5**2 + 0.1 * 20.5**2 + 1 / 12
    loss, wait = 0.4, 1.7
    mean, square = mean_delay + wait, mean_square + 2 * wait * mean_delay + wait**2
    truth = square / (2 * mean) + mean * loss / (1 - loss) + mean_delay
    value = Problem(delay, loss=loss).link.score(lambda batch: np.full(len(batch), wait))
    assert_error_is_honest(value.ratio, truth, value.error, 300)
