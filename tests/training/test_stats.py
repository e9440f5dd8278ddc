"""The statistics on cases worked out on paper, and the rule for intervals by simulation."""

import functools
import math

import numpy as np
import pytest
from pytest import approx
from scipy import special
from scipy.stats import trim_mean

from aoi_gym.numerics import bootstrap
from aoi_training.results import stats


def tasks(*rows, first_seed=0):
    return [dict(enumerate(row, first_seed)) for row in rows]


@pytest.fixture
def quick_bootstrap(monkeypatch):
    monkeypatch.setattr(bootstrap, "RESAMPLES", 300)
    monkeypatch.setattr(bootstrap, "resampled", functools.cache(bootstrap.resampled))


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    gaps = tasks([1, 2, 3, 100], [0, 4, 9, 50])
    assert stats.interquartile_mean(gaps).value == approx((2 + 3 + 4 + 9) / 4)
    assert stats.median(gaps).value == approx(3.5)


def test_the_bootstrap_never_mixes_tasks():
    assert stats.median(tasks([1] * 5, [5] * 5))[:3] == approx((3, 3, 3))


def test_more_seeds_do_not_make_a_task_weigh_more():
    few, many = tasks([1, 2], [5, 9], [20, 30]), tasks([1, 2] * 20, [5, 9], [20, 30])
    assert stats.interquartile_mean(few).value == approx((2 / 2 + 5 + 9 + 20 / 2) / 3)
    assert stats.interquartile_mean(many).value == approx(stats.interquartile_mean(few).value)


@pytest.mark.parametrize(
    ("seeds", "shared", "failures"),
    [
        pytest.param([5], 0, 0, id="one skewed task"),
        pytest.param([10], 0, 0.15, id="failed runs"),
        pytest.param([5] * 4, 2, 0, id="tasks that share each seed's randomness"),
        pytest.param([20, 5, 6], 1, 0.05, id="uneven seeds"),
    ],
)
def test_intervals_cover_the_truth_and_equal_agents_rarely_have_a_winner(
    seeds, shared, failures, quick_bootstrap
):
    rng, trials = np.random.default_rng(0), 300

    def gaps(counts, shift=0.0):
        """Draw log-normal gaps that span orders of magnitude, with a row for each task."""
        of_seed = shared * rng.normal(size=max(counts))
        rows = [np.exp(shift - 6 + of_seed[:n] + 1.5 * rng.normal(size=n)) for n in counts]
        return [np.where(rng.random(len(row)) < failures, math.inf, row) for row in rows]

    many, worse = np.ravel(gaps([100_000])), np.ravel(gaps([100_000], 2.5))
    shares = [0.15, 0.5, 0.8]
    thresholds = np.quantile(many, shares)
    improvement = np.mean((many < worse) + 0.5 * (many == worse))
    truths = np.array([trim_mean(many, 0.25), np.median(many), improvement, *shares])
    covered, winners = np.zeros(len(truths)), 0
    for _ in range(trials):
        ours = tasks(*gaps(seeds))
        equal, theirs = (tasks(*gaps(seeds, shift), first_seed=100) for shift in (0, 2.5))
        _, low, high = np.transpose([
            stats.interquartile_mean(ours)[:3],
            stats.median(ours)[:3],
            stats.probability_of_improvement(ours, theirs)[:3],
            *np.transpose(stats.profile(ours, thresholds)),
        ])  # fmt: skip
        covered += (low <= truths) & (truths <= high)
        runs = [gap for task in ours for gap in task.values()]
        assert min(runs) <= low[:2].min() and high[:2].max() <= max(runs)
        even = stats.probability_of_improvement(ours, equal)
        winners += even.low > 0.5 or even.high < 0.5
    assert (covered / trials >= 0.9).all(), covered / trials
    assert winners / trials <= 0.06


@pytest.mark.parametrize(("seeds", "sigma"), [(5, 0.1), (6, 0.5), (10, 0.8)])
def test_the_interval_of_a_mean_covers_the_truth(seeds, sigma, quick_bootstrap):
    samples = np.exp(sigma * np.random.default_rng(0).normal(size=(500, seeds)))
    low, high = np.transpose([stats.mean_over_seeds(sample)[1:3] for sample in samples])
    truth = math.exp(sigma**2 / 2)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    assert (low >= samples.min(axis=1)).all() and (high <= samples.max(axis=1)).all()


def test_with_many_seeds_the_interval_of_a_mean_is_near_students():
    sample = special.ndtri((np.arange(100) + 0.5) / 100)
    assert stats.mean_over_seeds(sample) == approx((0, -0.2, 0.2, "interval"), abs=0.02)
    assert stats.mean_over_seeds([1, 2, math.inf]) == (math.inf, 1, math.inf, "range")
    assert stats.mean_over_seeds([2.5], learns=False) == (2.5, 2.5, 2.5, "none")


def test_fewer_than_five_seeds_on_any_task_give_the_range():
    assert stats.interquartile_mean(tasks([1, 2, 4, 90])) == approx((3, 1, 90, "range"))
    assert stats.median(tasks([1, 2, 3, 4, 5], [11])) == approx((8, 6, 8, "range"))
    assert stats.median(tasks([1, 2, 3, 4, 5])).spread == "interval"


def test_a_winner_needs_five_seeds_of_each_learner_but_one_run_of_a_reference():
    def wins(ours, theirs):
        return stats.is_winner(stats.probability_of_improvement(ours, theirs))

    five, nine, reference = tasks(range(5)), tasks(range(10, 19)), [{stats.ANY_SEED: 7.0}]
    assert wins(five, nine) and wins(five, reference) and wins(reference, nine)
    assert not wins(tasks(range(4)), nine) and not wins(five, tasks([20]))
    assert not wins(nine, five) and not wins(tasks([1]), reference)


@pytest.mark.parametrize(("seeds", "ends"), [(3, (1, 3)), (5, (1, 5)), (10, (2, 9)), (20, (6, 15))])
def test_a_curves_band_is_the_sign_tests_interval(seeds, ends):
    median, low, high = stats.median_band(np.arange(seeds, 0, -1.0)[:, None])
    assert (median, low, high) == ((seeds + 1) / 2, *ends)


def test_failed_runs_count_as_the_worst():
    assert stats.median(tasks([1, 2, math.inf]))[:3] == approx((2, 1, math.inf))
    assert stats.interquartile_mean(tasks([1, 2, math.inf, math.inf])).value == math.inf


def test_a_profile_weighs_tasks_alike():
    shares = stats.profile(tasks([1, 2, 3, math.inf], [2]), np.array([0.5, 2, 1e9]))[0]
    assert shares == approx([0, (2 / 4 + 1) / 2, (3 / 4 + 1) / 2])


def test_the_probability_of_improvement_counts_ties_as_half():
    ours, theirs = tasks([1, 3], [math.inf]), tasks([2, 3, 4], [1, math.inf])
    assert stats.probability_of_improvement(ours, theirs).value == approx((4.5 / 6 + 0.5 / 2) / 2)
