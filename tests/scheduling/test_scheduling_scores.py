"""The environments move as the model says, and any scheduler gets its true gap."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx
from scipy import sparse
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import aoi_agents
from aoi_gym import (
    InputError,
    Meter,
    Scheduling,
    Source,
    evaluate,
    load_policy,
    save_policy,
    simulate,
    solve,
    task,
)
from aoi_gym.numerics.markov import long_run

ANY = "aoi_gym/Scheduling-v0"
UNLIKE = Scheduling(
    [Source(loss=0.1), Source(weight=4, loss=0.5), Source(weight=9, loss=0.2)], 1, 40
)
WEIGHTS, SUCCESSES = np.array([1, 4, 9]), np.array([0.9, 0.5, 0.8])


def test_a_slot_is_the_models_arithmetic():
    sources = [{"weight": 2, "cost": 5}, {"penalty": "power:alpha=2"}, {"arrival": 1e-6, "cost": 7}]
    env = gym.make(ANY, sources=sources, max_age=3, price=20.0)
    assert env.reset(seed=0)[0].tolist() == [1, 1, 1, 1, 1, 0]
    obs, reward, _, _, info = env.step(0)
    assert (obs[:3].tolist(), info["penalty"], reward) == ([1, 2, 2], 5 + 2 + 4 + 2, 7)
    assert env.step(2)[4]["penalty"] == 4 + 9 + 3  # not ready, so it pays nothing
    assert env.step(3)[0][:3].tolist() == [3, 3, 3] == env.reset()[0][:3].tolist()
    for action in (4, -1, 0.5, np.nan):
        with pytest.raises(InputError, match=r"out of range|NaN"):
            env.unwrapped.step(action)


def test_the_highest_positive_priorities_are_picked_and_none_is_clipped():
    envs = gym.make_vec(ANY, 3, sources=[{"count": 4}], channels=2, max_age=9)
    envs.reset(seed=0)
    obs, *_ = envs.step(np.array([[2, 3, 900, 4], [0.5, 0.5, 0.5, 0.5], [0, -1, 1e-9, -5]]))
    assert (obs == 1).tolist() == [[0, 0, 1, 1], [1, 1, 0, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize("count", [None, 200])
def test_both_environments_average_the_exact_score(count):
    problem = Scheduling([Source(arrival=0.5, cost=3), Source(loss=0.4), Source(weight=3)], 2, 12)
    env = (
        gym.make_vec(ANY, count, problem=problem)
        if count
        else gym.make(ANY, problem=problem).unwrapped
    )
    policy, (obs, _), penalties = aoi_agents.max_weight(problem), env.reset(seed=0), []
    for _ in range(300 if count else 5000):
        obs, _, _, _, info = env.step(policy(np.atleast_2d(obs)))
        penalties.append(info["penalty"])
    assert np.mean(penalties[20:]) == approx(evaluate(problem, policy).average_penalty, rel=0.02)


@pytest.mark.parametrize("name", ["Arrivals", "City"])
def test_a_frame_shows_the_ages(name):
    env = gym.make(f"aoi_gym/{name}-v0", render_mode="rgb_array", price=0)
    env.reset(seed=0)
    empty = env.render()
    env.step(env.action_space.sample())
    assert env.render().shape == empty.shape == (320, 640, 3) and (env.render() != empty).any()


def test_the_references_have_their_closed_forms():
    equal = Scheduling([Source(loss=0.4)] * 3, max_age=50)
    assert evaluate(equal, aoi_agents.max_age(equal)).average_penalty == approx(3 * 4 / 1.2)
    in_turn = WEIGHTS @ (3 * (2 - SUCCESSES) / (2 * SUCCESSES) + 0.5)
    at_random = np.sqrt(WEIGHTS / SUCCESSES).sum() ** 2
    for rule, expected in ((aoi_agents.round_robin, in_turn), (aoi_agents.randomised, at_random)):
        score = evaluate(UNLIKE, rule(UNLIKE), steps=10_000)
        assert (score.method, score.average_penalty) == ("regret", approx(expected, rel=0.02))
    obs = np.array([[9, 5, 2], [9, 6, 2], [9, 5, 4]])
    assert aoi_agents.max_weight(UNLIKE)(obs).tolist() == [0, 1, 2]  # 89, 70 or 96, 58 or 173
    thrift = aoi_agents.myopic(task("Thrift"))  # a send saves 0.8 h - 20, 0.6 h - 8 or 2.7 h - 40
    assert thrift(np.array([[9, 9, 9], [9, 14, 9], [29, 14, 17]])).tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("name", "whittle", "oldest"),
    [
        ("Pair", 0.0061, 0.082),
        ("Deadlines", 0.120, 0.99),
        ("Thrift", 0.0034, 0.084),
        ("City", 0.0048, 0.13),
    ],
)
def test_the_references_have_another_implementations_gaps(name, whittle, oldest):
    scores = [evaluate(name, rule(task(name))) for rule in (aoi_agents.whittle, aoi_agents.max_age)]
    assert [score.gap for score in scores] == approx([whittle, oldest], rel=0.04)
    assert {score.against for score in scores} == {"bound" if name == "City" else "optimum"}


@pytest.mark.parametrize(
    "policy",
    [
        lambda ages: ages.argmax(axis=1),
        lambda ages: int(ages.argmax()),
        lambda ages: ages,
        lambda ages: torch.cat([ages, 0 * ages[:, :1]], dim=1),
        torch.nn.Identity(),
    ],
)
def test_a_scheduler_may_give_numbers_priorities_or_values(policy, tmp_path):
    assert evaluate("Pair", policy).gap == approx(0.0822, abs=1e-4)
    save_policy(policy, tmp_path / "policy.json", "Pair")
    assert load_policy(tmp_path / "policy.json")([[3, 2], [2, 30]]).tolist() == [0, 1]
    for other in ("Trio", "TwoState"):
        with pytest.raises(InputError, match=r"for 2 sources|schedules sources"):
            evaluate(other, load_policy(tmp_path / "policy.json"))


def test_a_starved_source_is_named_however_unlikely_the_way_there():
    def careless(ages):  # 28 losses in a row, and the second source is forgotten
        return np.where((ages[:, 1] > 1) & (ages[:, 1] < 30), 1, 0)

    with pytest.warns(UserWarning, match="starves source 1 "):
        score = evaluate("Pair", careless)
    assert score.average_penalty == approx(13 / 0.9 + 40**2)
    assert "source 1" in score.notes[0]
    with pytest.warns(UserWarning, match="starves source 1,.* and 7 more"):
        crowd = evaluate("Crowd", lambda ages: np.zeros(len(ages), dtype=int))
    assert crowd.average_penalty == approx(1 / 0.9 + 59 * 200, rel=0.001)


@pytest.mark.filterwarnings("ignore:the policy starves")
def test_several_closed_classes_count_by_their_probabilities_from_the_start():
    problem = Scheduling([Source(loss=0.3), Source(weight=2)], max_age=50)

    def policy(ages):  # keeps to the first source if its first try arrives, and else to the second
        return np.where(ages[:, 0] < ages[:, 1], 0, ages[:, 0] > 1)

    with pytest.warns(UserWarning, match="recurrent classes, .* from 52 to 101.4"):
        keeps_first = evaluate(problem, lambda ages: policy(ages) * (ages[:, 1] < 50))
    assert keeps_first.average_penalty == approx(0.7 * (1 / 0.7 + 100) + 0.3 * (50 + 2))


def test_a_chain_that_mixes_slowly_is_solved_and_not_cut_short():
    shares, error = long_run(
        sparse.csr_array([[1 - 1e-6, 1e-6], [3e-6, 1 - 3e-6]]), np.array([1.0, 5])
    )
    assert (shares.tolist(), error) == (approx([0.75, 0.25]), approx(0, abs=1e-8))


def test_models_are_scored_behind_their_wrappers_as_their_own_loops_run():
    envs = VecNormalize(make_vec_env("aoi_gym/Pair-v0", 8, seed=0), gamma=0.9)
    for model in (
        PPO("MlpPolicy", envs, 5e-3, n_steps=64, batch_size=256, gamma=0.9, seed=0).learn(3000),
        DQN(
            "MlpPolicy", envs, 5e-3, train_freq=1, gamma=0.5, target_update_interval=99, seed=0
        ).learn(2000),
    ):
        score, envs.training, obs = evaluate(envs, model), False, envs.reset()
        with Meter(envs) as meter:
            for _ in range(600):
                obs, *_ = envs.step(model.predict(obs, deterministic=True)[0])
        assert (score.method, score.gap) == ("integration", approx(meter.score().gap, rel=0.2))


def test_the_meter_works_at_any_size_and_marks_its_bound():
    envs, policy = gym.make_vec("aoi_gym/Crowd-v0", 10), aoi_agents.whittle(task("Crowd"))
    obs, penalties = envs.reset(seed=0)[0], []
    with Meter(envs) as meter:
        for _ in range(990):
            obs, _, _, _, info = envs.step(policy(obs))
            penalties.append(info["penalty"])
    score = meter.score()
    assert (score.against, score.gap) == ("bound", approx(0.036, abs=0.008))
    assert score.average_penalty == approx(np.mean(penalties[50:]), rel=0.02)


def test_a_simulation_gives_each_sources_ages():
    problem = Scheduling([Source()] * 2, max_age=9)
    run = simulate(problem, solve(problem).policy, steps=100)
    assert (run.average_penalty, run.peak_age, run.ages.shape) == (3, approx(2, abs=0.02), (101, 2))
