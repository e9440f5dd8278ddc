import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from aoi_agents import TrainingEnv
from aoi_gym import AccuracyWarning, InputError, Meter, Problem, evaluate, task
from aoi_gym.problems.solving import cached_solution
from aoi_gym.scoring.regret import by_regret


def metered(name, policy, seed, links=12, steps=400, **keywords):
    envs = gym.make_vec(f"aoi_gym/{name}-v0", links, **keywords)
    observations, _ = envs.reset(seed=seed)
    with Meter(envs) as meter:
        for _ in range(steps):
            observations, *_ = envs.step(policy(observations)[:, None])
    return meter.score()


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("Exponential", 0.7),
        ("HeavyTail", 0.8),
        ("RateCap", 0.9),
        ("RateCap", 1.1),
        ("Battery", 0.9),
    ],
)
def test_the_interval_covers_the_exact_gap_about_as_often_as_it_says(name, share):
    best = cached_solution(task(name)).policy

    def policy(observations):
        return share * best(observations)

    exact = evaluate(name, policy)
    scores = [metered(name, policy, seed, steps=250) for seed in range(40)]
    low, high = np.transpose([score.confidence_interval for score in scores])
    assert np.sum((low < exact.gap) & (exact.gap < high)) >= 34
    spread = np.std([score.gap for score in scores])
    assert np.median(high - low) < 7 * spread
    assert np.mean([s.average_penalty for s in scores]) == approx(exact.average_penalty, rel=2e-3)
    assert {score.feasible for score in scores} == {exact.feasible}


@pytest.mark.parametrize("name", ["Lossy", "Flicker", "Harvest"])
def test_the_regret_of_steps_gives_the_integrated_gap_on_every_link(name):
    def policy(observations):
        return 2 / (1 + observations[:, 0]) + 0.3

    score = metered(name, policy, 0, steps=3000)
    assert score.gap == approx(evaluate(name, policy).gap, abs=np.ptp(score.confidence_interval))
    assert (score.steps, score.method) == (12 * 2998, "regret")  # two steps were resets


def test_a_random_policy_is_scored_by_regret():
    rng = np.random.default_rng(0)
    score = evaluate("Exponential", lambda delays: rng.uniform(0, 2, len(delays)), steps=10_000)
    expected = (1 + (2 + 2 + 4 / 3) / 4) / 1.9012010317 - 1
    assert score.method == "regret"
    assert score.confidence_interval[0] < expected < score.confidence_interval[1] < 1.15 * expected


def test_links_that_had_no_time_to_settle_are_named():
    with pytest.warns(AccuracyWarning, match="not settled"):
        metered("Reservoir", lambda obs: 0 * obs[:, 0], 0, links=500, steps=60)


def test_a_hidden_correlated_state_is_named():
    problem = Problem("lognormal:sigma=1,eta=0.9,cap=2")
    with pytest.warns(AccuracyWarning, match="hides"):
        metered("UpdateOrWait", lambda obs: obs[:, 0], 0, steps=10, problem=problem)


def test_the_meter_needs_steps_and_is_out_of_an_agents_reach():
    with pytest.raises(InputError, match="no steps"):
        Meter(gym.make("aoi_gym/TwoState-v0")).score()
    with pytest.raises(InputError, match="training environment"):
        Meter(gym.wrappers.ClipAction(TrainingEnv(task("TwoState"), 10)))


@pytest.mark.parametrize(
    ("name", "wait"), [("Reservoir", 3), ("HeavyTail", 10), ("Sticky", 3), ("TwoState", 3)]
)
def test_a_short_rollout_of_a_poor_policy_is_covered_without_a_warning(name, wait):
    def policy(observations):
        return wait + 0.3 * np.tanh(observations[:, -1] - 1) * (name != "HeavyTail")

    exact, best = evaluate(name, policy).gap, cached_solution(task(name))
    paths = (best.problem.dynamics.roll_out(policy, 2000, seed, 1, True) for seed in range(20))
    scores = [by_regret(best, [(path.observations[:-1], path.decisions)]) for path in paths]
    low, high = np.transpose([score.confidence_interval for score in scores])
    assert np.sum((low < exact) & (exact < high)) >= 19
    assert np.median(high - low) < 7 * np.std([score.gap for score in scores])
