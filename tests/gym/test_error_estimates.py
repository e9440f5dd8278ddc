"""Each part of the solver's error estimate covers a real error, without being far too large."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from aoi_gym import Penalty, Problem, solve
from aoi_gym.numerics.pricing import Blend, PolicyValue, best_ratio
from aoi_gym.numerics.quadrature import integrate
from aoi_gym.penalties import Linear, make_penalty
from aoi_gym.waiting.delays.averaging import Averaged
from aoi_gym.waiting.delays.registry import make_delay

pytestmark = pytest.mark.filterwarnings("ignore::aoi_gym.AccuracyWarning")


@pytest.mark.parametrize("max_points", [0, 100, 200, 400])
def test_an_integral_that_runs_out_of_points_states_its_error(max_points):
    found = integrate(lambda x: 1.0 * (x > 0.3)[None], np.array([0.0, 1.0]), 1e-12, max_points)
    actual = abs(found.totals[0] / 0.7 - 1)
    assert actual <= found.error <= 100 * actual


def test_the_error_of_a_blend_bounds_its_distance_from_the_optimum():
    # If the lowest cost is the interval squared, then the price is twice the interval.
    blend = Blend.across(PolicyValue(2, 1, 1), PolicyValue(6, 9, 3), interval=2)
    chord, optimum = 5, 4
    assert 1 - optimum / chord <= blend.error == approx(0.4)


def test_a_search_that_stops_early_states_its_error():
    def respond(price):  # The cost is 1 + interval ** 2, so the best ratio is 2.
        return PolicyValue(price, 1 + (price / 2) ** 2, price / 2)

    blend = best_ratio(respond, 10, tolerance=0.1)
    assert 0 < blend.low.ratio / 2 - 1 <= blend.error <= 0.1


@pytest.mark.parametrize("delay", ["two-state:rho=0", "exponential"])
def test_the_precision_of_a_penalty_is_part_of_the_error(delay):
    class Imprecise(Linear):
        precision = 1e-4

    assert solve(Problem(delay, Imprecise())).error == approx(1e-4, rel=0.01)


def test_a_function_with_too_many_jumps_to_resolve_states_its_precision():
    penalty, age = make_penalty(lambda age: np.floor(1e4 * age)), np.geomspace(0.1, 1e3, 200)
    actual = abs(penalty.area(age) / make_penalty("stair:alpha=1e4").area(age) - 1).max()
    assert 1e-9 < actual <= 10 * penalty.precision < 1e-2


def test_the_error_covers_a_jump_that_a_penalty_does_not_declare():
    class UndeclaredDeadline(Penalty):
        def rate(self, age):
            return 1.0 * (age > 2.3)

        def area(self, age):
            return np.maximum(age - 2.3, 0)

    rule = make_delay("exponential").rule(UndeclaredDeadline())
    mean_area = rule.given(np.ones((1, 1))).mean_area(np.zeros(1))[0]
    actual = abs(mean_area / math.exp(-2.3) - 1)
    assert 1e-8 < actual < 1e-5
    assert actual / 30 <= rule.error <= 30 * actual


def test_the_error_covers_a_tail_that_is_not_quite_a_power_law():
    c = 2.02  # The delays are a mixture of two Pareto distributions with nearly equal powers.

    class NearPareto(stats.rv_continuous):
        def _sf(self, delay):
            return (delay**-c + delay ** -(c + 0.01)) / 2

        def _cdf(self, delay):
            return 1 - self._sf(delay)

        def _isf(self, above):
            delay = above ** (-1 / c)
            for _ in range(9):
                delay = ((1 + delay**-0.01) / (2 * above)) ** (1 / c)
            return delay

        def _ppf(self, below):
            return self._isf(1 - below)

        def _munp(self, n):
            return (c / (c - n) + (c + 0.01) / (c + 0.01 - n)) / 2

    delay = NearPareto(a=1)()
    solution = solve(Problem(delay))
    expected = delay.moment(2) / (2 * delay.mean()) + delay.mean()
    assert 1e-6 < abs(solution.zero_wait_penalty / expected - 1) <= solution.error < 1e-3


def test_an_interpolated_expectation_states_its_error():
    times, ages = make_delay("uniform:low=1,high=1.001"), np.linspace(0, 10, 5000)
    rule = times.rule(Linear())
    averaged = Averaged(times, rule, 1.0, lambda age: 1 + abs(np.sin(20 * age)))
    exact = 1 + abs(np.sin(20 * (ages[:, None] + np.linspace(1, 1.001, 101)))).mean(axis=1)
    actual = np.mean(abs(averaged(ages) / exact - 1))
    assert actual / 20 <= averaged.error <= 20 * actual
