"""Small cases worked out on paper, or by brute force."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import special
from scipy.stats import trim_mean

from aoi_gym.numerics import bootstrap
from aoi_training.results import stats


def tasks(*rows):
    return [dict(enumerate(row)) for row in rows]


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    gaps = tasks([1, 2, 3, 100], [0, 4, 9, 50])
    assert stats.interquartile_mean(gaps).value == approx((2 + 3 + 4 + 9) / 4)
    assert stats.median(gaps).value == approx(3.5)


def test_the_bootstrap_never_mixes_tasks():
    assert stats.median(tasks([1, 1, 1], [5, 5, 5])) == approx((3, 3, 3))


def test_more_seeds_do_not_make_a_task_weigh_more():
    few, many = tasks([1, 2], [5, 9], [20, 30]), tasks([1, 2] * 20, [5, 9], [20, 30])
    assert stats.interquartile_mean(few).value == approx((2 / 2 + 5 + 9 + 20 / 2) / 3)
    assert stats.interquartile_mean(many).value == approx(stats.interquartile_mean(few).value)


@pytest.mark.parametrize("seeds", [5, 10])
def test_the_intervals_cover_the_truth_when_tasks_share_a_seed_effect(seeds, monkeypatch):
    monkeypatch.setattr(bootstrap, "RESAMPLES", 400)
    rng, levels = np.random.default_rng(0), np.linspace(-7, -5, 8)[:, None]

    def gaps(count, shift=0.0):
        return np.exp(
            levels + shift + 0.8 * rng.normal(size=count) + 0.6 * rng.normal(size=(8, count))
        )

    truths = [
        trim_mean(gaps(100_000).ravel(), 0.25),
        special.ndtr(0.5 / 2**0.5),
        special.ndtr(-6 - levels).mean(),
    ]
    covered = np.zeros(3)
    for _ in range(600):
        ours, theirs = tasks(*gaps(seeds)), tasks(*gaps(seeds, 0.5))
        _, low, high = np.transpose([
            stats.interquartile_mean(ours),
            stats.probability_of_improvement(ours, theirs),
            np.ravel(stats.profile(ours, np.exp([-6.0]))),
        ])  # fmt: skip
        covered += ((low <= truths) & (truths <= high)) / 600
    assert covered == approx([0.95] * 3, abs=0.04)


def test_one_seed_gives_no_interval():
    estimate = stats.median(tasks([1], [2]))
    assert estimate.value == approx(1.5)
    assert math.isnan(estimate.low)


def test_failed_runs_count_as_the_worst():
    assert stats.median(tasks([1, 2, math.inf]))[::2] == (approx(2), math.inf)
    assert stats.interquartile_mean(tasks([1, 2, math.inf, math.inf])).value == math.inf


def test_a_profile_weighs_tasks_alike():
    shares = stats.profile(tasks([1, 2, 3, math.inf], [2]), np.array([0.5, 2, 1e9]))[0]
    assert shares == approx([0, (2 / 4 + 1) / 2, (3 / 4 + 1) / 2])


def test_the_probability_of_improvement_counts_ties_as_half():
    ours, theirs = tasks([1, 3], [math.inf]), tasks([2, 3, 4], [1, math.inf])
    assert stats.probability_of_improvement(ours, theirs).value == approx((4.5 / 6 + 0.5 / 2) / 2)
