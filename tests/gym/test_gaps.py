"""The stated error holds for delays with gaps in their support, whose moments have closed forms."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special, stats

from aoi_gym import AccuracyWarning, InputError, Problem, from_distribution, solve


class Histogram:
    """A mixture of uniform distributions, with exact expectations of polynomials."""

    def __init__(self, counts, edges):
        self.counts, self.edges = np.array(counts, float), np.array(edges, float)
        self.weights = self.counts / self.counts.sum()

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        bins = rng.integers(3, 12)
        counts = 10 ** rng.uniform(0, 4, bins) * (rng.random(bins) < 0.6)
        counts[rng.choice(bins, 2, replace=False)] += 1
        edges = np.cumsum(np.append(seed % 2, 10 ** rng.uniform(-2, 1.5, bins)))
        return cls(counts, edges)

    def delay(self, **options):
        histogram = stats.rv_histogram((self.counts, self.edges), density=False)
        return from_distribution(histogram(), **options)

    def moment(self, power, floor=0.0, cap=np.inf):
        """E[clip(Y, floor, cap) ** power]."""
        low, high = self.edges[:-1], self.edges[1:]
        start, end = np.clip(floor, low, high), np.clip(cap, low, high)
        integrals = (end ** (power + 1) - start ** (power + 1)) / (power + 1)
        integrals += (start - low) * floor**power + (high - end) * min(cap, high[-1]) ** power
        return self.weights @ (integrals / (high - low))

    def optimum(self, cap=np.inf):
        """Theorem 4: the level b solves E[max(b, Y)^2] = 2 b E[max(b, Y)]."""
        top = min(cap, self.edges[-1])
        level = optimize.brentq(
            lambda b: self.moment(2, b, cap) - 2 * b * self.moment(1, b, cap), 0, top, xtol=1e-14
        )
        return level + self.moment(1, cap=cap)


def assert_within_stated_error(solution, optimum=None, zero_wait=None):
    assert solution.converged
    assert optimum is None or solution.average_penalty == approx(optimum, rel=solution.error)
    assert zero_wait is None or solution.zero_wait_penalty == approx(zero_wait, rel=solution.error)


TWO_MODES = Histogram([9, 0, 1], [1, 2, 20, 21])


def test_a_histogram_with_an_empty_bin_has_its_closed_form():
    assert solve(Problem(TWO_MODES.delay())).zero_wait_penalty == approx(9.890196, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_stated_error_holds_on_random_histograms_with_and_without_a_cap(seed):
    histogram = Histogram.random(seed)
    used = histogram.edges[np.flatnonzero(histogram.counts)]
    cap = np.random.default_rng(seed).uniform(used[0], used[-1]) if seed % 3 == 0 else np.inf
    delay = histogram.delay(cap=cap if cap < np.inf else None)
    mean, square = histogram.moment(1, cap=cap), histogram.moment(2, cap=cap)
    solution = solve(Problem(delay, max_wait=1000))
    assert_within_stated_error(solution, histogram.optimum(cap), square / (2 * mean) + mean)


@pytest.mark.parametrize("seed", range(3))
def test_the_stated_error_holds_on_random_mixtures_of_distant_modes(seed):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet([8, 1, 0.3])
    centres = np.cumsum(10 ** rng.uniform(0, 2, 3))
    deviations = centres * rng.uniform(0.01, 0.1, 3)
    modes = [
        stats.Uniform(a=centre - 3**0.5 * deviation, b=centre + 3**0.5 * deviation)
        for centre, deviation in zip(centres, deviations, strict=True)
    ]
    mean, square = weights @ centres, weights @ (centres**2 + deviations**2)
    solution = solve(Problem(stats.Mixture(modes, weights=weights)))
    assert_within_stated_error(solution, zero_wait=square / (2 * mean) + mean)


@pytest.mark.parametrize(("means", "rare"), [((1, 1e3), 1e-2), ((1, 1e5), 1e-8)])
def test_the_stated_error_holds_when_a_rare_component_is_far_slower(means, rare):
    weights, means = np.array([1 - rare, rare]), np.array(means)
    spec = {"name": "hyperexponential", "means": means.tolist(), "weights": weights.tolist()}
    mean = weights @ means
    assert_within_stated_error(solve(Problem(spec)), zero_wait=weights @ means**2 / mean + mean)


@pytest.mark.parametrize(("eta", "cap"), [(0.7, np.inf), (-0.9, 10.0)])
def test_correlated_delays_with_a_gap_match_a_double_integral(eta, cap):
    jump, spread = special.ndtri(0.9), (1 - eta**2) ** 0.5
    nodes, weights = np.polynomial.legendre.leggauss(200)
    scores = np.append(jump - 5 * (nodes + 1), jump + 5 * (nodes + 1))
    below = special.ndtr(scores)
    delays = np.minimum(np.where(scores < jump, 1 + below / 0.9, 11 + 10 * below), cap)
    weighted = delays * np.tile(5 * weights, 2)
    joint = stats.norm.pdf(scores[:, None]) * stats.norm.pdf(scores, eta * scores[:, None], spread)
    square, mean = TWO_MODES.moment(2, cap=cap), TWO_MODES.moment(1, cap=cap)
    delay = TWO_MODES.delay(eta=eta, cap=cap if cap < np.inf else None)
    expected = (square / 2 + weighted @ joint @ weighted) / mean
    assert_within_stated_error(solve(Problem(delay)), zero_wait=expected)


def test_a_steep_penalty_is_resolved_within_a_sparse_wide_bin():
    histogram = Histogram([5, 1, 5], [100, 101, 121, 122])
    growth = histogram.weights @ (np.diff(np.exp(histogram.edges)) / np.diff(histogram.edges))
    solution = solve(Problem(histogram.delay(), "exp:alpha=1"))
    assert_within_stated_error(solution, zero_wait=(growth**2 - growth) / histogram.moment(1) - 1)


def test_a_stair_is_resolved_in_a_narrow_mode_beyond_a_gap():
    histogram = Histogram([9, 0, 1], [0.1, 0.2, 60, 60.1])
    modes = [(0.9, 0.15), (0.1, 60.05)]  # No sum of two delays straddles a step of the stair.

    def area(age):
        return sum(age - step for step in range(1, int(age) + 1))

    pairs = itertools.product(modes, repeat=2)
    cost = sum(p * q * (area(y + z) - area(y)) for (p, y), (q, z) in pairs)
    solution = solve(Problem(histogram.delay(), "stair:alpha=1"))
    assert_within_stated_error(solution, zero_wait=cost / histogram.moment(1))


def test_a_battery_that_is_never_empty_has_the_optimum_of_the_plain_link():
    solution = solve(Problem(TWO_MODES.delay(), battery=2, harvest_rate=50))
    assert_within_stated_error(solution, TWO_MODES.optimum())


@pytest.mark.filterwarnings("ignore::aoi_gym.AccuracyWarning")
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_lossy_link_that_loses_nothing_has_the_optimum_of_the_plain_link(seed):
    histogram = Histogram.random(seed)
    solution = solve(Problem(histogram.delay(), loss=0, max_wait=1000))
    assert solution.average_penalty == approx(histogram.optimum(), rel=solution.error)
    assert solution.error < 1e-4


def test_empty_bins_at_the_start_of_a_histogram_do_not_count_as_short_delays():
    assert solve(Problem(Histogram([0, 3, 1], [0, 10, 11, 12]).delay())).zero_wait_optimal


def test_the_stated_error_covers_a_point_mass_that_the_table_leaves_out():
    class SometimesInstant(stats.rv_continuous):
        def _cdf(self, delay):
            return 1e-4 + (1 - 1e-4) * np.clip(delay - 1, 0, 1)

        def _ppf(self, below):
            return np.where(below < 1e-4, 0, 1 + (below - 1e-4) / (1 - 1e-4))

    mean, square = 1.5 * (1 - 1e-4), 7 / 3 * (1 - 1e-4)
    with pytest.warns(AccuracyWarning):
        solution = solve(Problem(SometimesInstant(a=0, b=2)()))
    assert solution.zero_wait_penalty == approx(square / (2 * mean) + mean, rel=solution.error)


def test_a_histogram_with_too_many_bins_is_refused_with_the_alternative():
    with pytest.raises(InputError, match="measured"):
        Histogram(np.arange(10_000) % 3, np.arange(10_001)).delay()
