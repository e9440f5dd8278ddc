import math

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from aoi_gym import (
    DelayProcess,
    InputError,
    Penalty,
    Problem,
    evaluate,
    load_policy,
    save_policy,
    simulate,
    solve,
)


def exponential_age(pieces):
    """E[L^2] / 2 E[L] + 1 for Exp(1) delays, where L = y + wait on each (from, to, wait)."""

    def moments(y, wait):
        if y == math.inf:
            return np.zeros(2)
        length = y + wait
        return math.exp(-y) * np.array([length + 1, length**2 + 2 * length + 2])

    first, second = sum(moments(low, wait) - moments(high, wait) for low, high, wait in pieces)
    return second / (2 * first) + 1


@pytest.mark.parametrize("edge", [0.013, 0.7, 1.2345, 4])
def test_a_stepped_policy_scores_its_closed_form(edge):
    score = evaluate("Exponential", lambda delays: np.where(delays[:, -1] < edge, 3.0, 0.5))
    expected = exponential_age([(0, edge, 3), (edge, math.inf, 0.5)])
    assert score.average_penalty == approx(expected, rel=1e-6)


@pytest.mark.parametrize("level", [0.1, 2.5])
def test_a_kinked_policy_scores_its_closed_form(level):
    score = evaluate("Exponential", lambda delays: (level - delays[:, -1]).clip(0))
    first, second = level + math.exp(-level), level**2 + 2 * (level + 1) * math.exp(-level)
    assert score.average_penalty == approx(second / (2 * first) + 1, rel=1e-6)
    assert score.mean_interval == approx(first, rel=1e-6)


def test_the_score_agrees_with_a_long_rollout_of_the_environment():
    problem = Problem("erlang:k=2,eta=0.6", "power:alpha=2")
    envs = gym.make_vec("aoi_gym/UpdateOrWait-v0", 1000, problem=problem)

    def policy(delays):
        return 0.5 + 0.5 * np.sin(3 * delays[:, -1])

    observations, _ = envs.reset(seed=0)
    penalty = time = 0
    for _ in range(1000):
        observations, _, _, _, info = envs.step(policy(observations)[:, None])
        penalty, time = penalty + info["penalty"].sum(), time + info["elapsed"].sum()
    assert evaluate(envs, policy).average_penalty == approx(penalty / time, rel=0.01)


def test_breaking_the_cap_is_scored_with_the_wait_that_meets_it():
    score = evaluate(Problem("two-state:rho=0", max_rate=0.5), lambda delays: 0.0)
    assert not score.feasible
    assert score.average_penalty == approx(2)
    assert score.gap == approx(((1 + 9) / 2 / 4 + 1) / 2 - 1)  # intervals of 1 and 3, against 2


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda delays: np.full(len(delays), np.nan), "NaN"),
        (lambda delays: np.zeros((3, 3)), "shape"),
        (None, "a policy is a function"),
    ],
)
def test_a_policy_that_cannot_be_scored_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate("LogNormal", policy)


def test_simulation_gives_the_sawtooth_of_constant_delays():
    rollout = simulate(Problem("constant:value=2"), lambda delays: 1.0, steps=100)
    assert (rollout.average_penalty, rollout.peak_age, rollout.mean_interval) == approx((3.5, 5, 3))
    assert rollout.times[:4] == approx([0, 3, 3, 6])
    assert rollout.ages[:4] == approx([2, 5, 2, 5])


def test_simulation_lets_a_policy_keep_state():
    waits = iter([0.0, 2.0] * 50)
    rollout = simulate(Problem("constant:value=1"), lambda delays: next(waits), steps=100)
    assert rollout.average_penalty == approx((1.5 + 7.5) / 4)


def test_the_confidence_interval_usually_holds_the_truth():
    rollouts = [
        simulate("TwoState", lambda y: 0.0, 5000, seed, stateless=True) for seed in range(40)
    ]
    intervals = [rollout.confidence_interval for rollout in rollouts]
    assert sum(low < 2.4 < high for low, high in intervals) >= 34
    assert max(high - low for low, high in intervals) < 0.12


@pytest.mark.parametrize("start", [0.0005, 0.5, 0.777, 3.1, 6.5])
def test_a_feature_that_covers_a_thousandth_of_the_probability_is_found(start, tmp_path):
    end = -math.log(math.exp(-start) - 0.001)

    def policy(delays):
        return 10.0 * ((start < delays[:, -1]) & (delays[:, -1] < end))

    expected = exponential_age([(0, start, 0), (start, end, 10), (end, math.inf, 0)])
    assert evaluate("Exponential", policy).average_penalty == approx(expected, rel=1e-6)
    save_policy(policy, tmp_path / "policy.json", "Exponential")
    assert load_policy(tmp_path / "policy.json").wait((start + end) / 2) == 10


def test_a_changed_penalty_gets_a_new_optimum_and_spoils_the_old_problem():
    class Scaled(Penalty):
        size = 1.0

        def rate(self, age):
            return self.size * age

        def area(self, age):
            return self.size * age * age / 2

    penalty = Scaled()
    old = Problem("two-state:rho=0.4", penalty)
    assert evaluate(old, lambda delays: 0.0).average_penalty == approx(2.4)
    penalty.size = 3.0
    new = Problem(old.delay, penalty)
    assert evaluate(new, solve(new).policy).gap == approx(0, abs=1e-9)
    with pytest.raises(InputError, match="has changed"):
        evaluate(old, lambda delays: 0.0)


def test_a_process_must_keep_its_whole_distribution_and_not_only_its_mean():
    class Drifting(DelayProcess):
        distribution = np.full(3, 1 / 3)

        def states(self):
            return np.arange(3.0)[:, None], self.distribution

        def successors(self, observations):
            rows = np.array([[0.6, 0.4, 0], [0.05, 0.9, 0.05], [0, 0.4, 0.6]])
            return np.arange(3.0), rows[observations[:, -1].astype(int)]

    process = Drifting()
    with pytest.raises(InputError, match="not stationary: the state"):
        Problem(process)
    process.distribution = np.array([0.1, 0.8, 0.1])
    assert solve(Problem(process)).average_penalty == approx(1.643, abs=5e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e-25, 1, 1e9])
def test_a_bare_penalty_is_integrated_alike_in_any_unit_of_time(unit):
    problem = Problem(f"exponential:mean={unit}", lambda age: (age > 3 * unit) * age * age)
    assert solve(problem).average_penalty / unit**2 == approx(3.2058, abs=1e-4)
