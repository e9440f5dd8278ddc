"""Small cases worked out on paper, or by brute force."""

import itertools
import math

import numpy as np
from pytest import approx

from aoi_training.results import stats


def tasks(*rows):
    return [np.array(row, dtype=float) for row in rows]


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    gaps = tasks([1, 2, 3, 100], [0, 4, 9, 50])
    assert stats.interquartile_mean(gaps).value == approx((2 + 3 + 4 + 9) / 4)
    assert stats.median(gaps).value == 3.5


def test_the_bootstrap_redraws_within_tasks_and_never_across_them():
    assert stats.median(tasks([1, 1, 1], [5, 5, 5])) == (3, 3, 3)


def test_the_interval_is_that_of_all_possible_redraws():
    rows = [0, 1, 5], [2, 3, 8], [4]
    redraws = itertools.product(*(itertools.product(row, repeat=len(row)) for row in rows))
    means = [np.mean(sorted(itertools.chain(*redraw))[1:-1]) for redraw in redraws]
    estimate = stats.interquartile_mean(tasks(*rows))
    assert [estimate.low, estimate.high] == approx(np.quantile(means, [0.025, 0.975]), abs=0.21)


def test_one_seed_gives_no_interval():
    estimate = stats.median(tasks([1], [2]))
    assert estimate.value == 1.5
    assert math.isnan(estimate.low)


def test_failed_runs_count_as_the_worst():
    assert stats.median(tasks([1, 2, math.inf])) == (2, 1, math.inf)
    assert stats.interquartile_mean(tasks([1, 2, math.inf, math.inf])).value == math.inf


def test_a_profile_weighs_tasks_alike():
    shares = stats.profile(tasks([1, 2, 3, math.inf], [2]), np.array([0.5, 2, 1e9]))
    assert shares == approx([0, (2 / 4 + 1) / 2, (3 / 4 + 1) / 2])


def test_the_probability_of_improvement_counts_ties_as_half():
    ours, theirs = tasks([1, 3], [math.inf]), tasks([2, 3, 4], [1, math.inf])
    assert stats.probability_of_improvement(ours, theirs) == approx((4.5 / 6 + 0.5 / 2) / 2)
