"""The blind track's price."""

import numpy as np
from pytest import approx

from aoi_agents import TrainingEnv
from aoi_gym import solve, task
from aoi_gym.envs.price import PriceLearner


def play(env, policy, steps):
    """The price after each step of 64 environments."""
    batch, prices = env.batch(64), []
    for _ in range(steps // 64):
        batch.step(policy(batch.observations))
        prices.append(env.price)
    return np.array(prices)


def no_wait(observations):
    return np.zeros(len(observations))


def test_one_outlying_delay_late_in_a_long_run_hardly_moves_the_learned_price():
    learner = PriceLearner()
    learner.update(4.0, 1.0, 0.0, count=500_000)
    learner.update(1e7, 1.0, 0.0)
    assert learner.price == approx(4.08)


def test_a_few_outlying_delays_hardly_move_the_price_but_ones_that_recur_do():
    penalties = np.random.default_rng(0).lognormal(0, 0.5, 1500)

    def price(outliers):
        learner = PriceLearner()
        for step, penalty in enumerate(penalties):
            learner.update(60.0 if step in outliers else penalty, 1.0, 0.0, count=64)
        return learner.price

    assert price({1400, 1401, 1450}) == approx(price(()), rel=0.03)  # at full weight, 28% more
    assert price(range(0, 1500, 30)) == approx(price(()) + 59 / 30, rel=0.05)


def test_one_outlying_delay_at_most_doubles_the_price_but_thirty_stalls_count_in_full():
    def price(stalls, size):
        learner = PriceLearner()
        for step in range(1500):
            penalty = size if step in stalls else 1.0
            learner.update(penalty, 1.0, 0.0, 64, zero_wait=(penalty, 1.0))
        return learner.price

    assert 1 < price({1000}, 1e6) < 2
    assert price(range(910, 1500, 20), 101.0) == approx(1 + 30 * 100 / 1500)


def test_every_delay_counts_alike_but_early_waits_are_forgotten():
    learner = PriceLearner()
    learner.update(2.0 + 30, 1.0 + 5, 0.0, 100, zero_wait=(2.0, 1.0))  # a poor early wait
    learner.update(2.0, 1.0, 0.0, 4900, zero_wait=(2.0, 1.0))
    learner.update(6.0, 2.0, 0.0, 5000, zero_wait=(6.0, 2.0))
    assert learner.price == approx((2 + 6) / (1 + 2), rel=1e-4)


def test_a_late_spell_of_long_delays_leaves_the_price_near_the_optimal_one():
    """On this seed three steps of the 64 environments make a fifth of all the penalty."""
    best = solve("LogNormal")
    prices = play(TrainingEnv(task("LogNormal"), 100_000, seed=7), best.policy, 100_000)
    assert prices[-400:] == approx(best.price, rel=0.2)  # a plain ratio is 45% over


def test_delays_that_happen_to_be_long_do_not_count_as_meeting_a_cap():
    learner = PriceLearner()
    for delay, count in ((1.0, 99_000), (3.0, 1000)):  # each with a wait of 2, and a cap of 1/4
        learner.update(9.0, delay + 2, 2 - delay, count, zero_wait=(3.0, delay))
    assert learner.shortfall == approx((4 - 2 - 1.02) / 4)


def test_a_resumed_price_goes_on_from_where_it_was():
    env, later = (TrainingEnv(task("Exponential"), 40_000) for _ in range(2))
    play(env, no_wait, 20_000)
    later.resume(env.checkpoint())
    assert later.price == env.price
    assert play(later, no_wait, 6400) == approx(2, rel=0.03)  # E[Y^2] / 2E[Y] + E[Y]


def test_an_older_checkpoints_price_holds_the_fixed_part_already():
    older = {"steps": 900, "penalty": 2.0, "interval": 1.0, "level": 0.0, "shortfall": 0.0}
    learner = PriceLearner.from_checkpoint(older)
    learner.update(24.0, 6.0, 0.0, 100, zero_wait=(2.0, 1.0))
    kept = 0.9**3
    assert learner.price == approx((2 * kept + 24 * (1 - kept)) / (kept + 6 * (1 - kept)))


def test_the_zero_wait_part_is_not_counted_twice_once_it_is_no_longer_given():
    learner = PriceLearner()
    learner.update(6.0, 2.0, 0.0, 1000, (2.0, 1.0))
    learner.update(6.0, 2.0, 0.0, 1000)
    assert learner.price == approx(6 / 2)
