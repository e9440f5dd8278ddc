"""The public scaling behaves like any environment, and its units can be carried elsewhere."""

import io
import json

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from pytest import approx
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack

from aoi_agents import Scaled, ScaledVecEnv, TrainingEnv
from aoi_agents.sb3.vec_env import BatchVecEnv
from aoi_gym import InputError, task


def rollout(envs, seed, steps=20):
    envs.seed(seed)
    envs.action_space.seed(0)
    parts = [envs.reset()]
    for _ in range(steps):
        parts += envs.step(np.array([envs.action_space.sample()] * envs.num_envs))[:2]
    return np.concatenate(parts, axis=None).tolist()


def test_episodes_are_truncated_so_that_evaluate_policy_returns():
    envs = ScaledVecEnv("Battery", 64)
    model = sb3.PPO("MlpPolicy", envs, n_steps=2)
    _, lengths = evaluate_policy(model, envs, 2, return_episode_rewards=True, warn=False)
    assert lengths == [1000, 1000]


def test_a_truncation_is_reported_as_sb3_expects_but_not_to_the_presets():
    envs = ScaledVecEnv("Pair", 64, max_episode_steps=3)
    envs.reset()
    steps = [envs.step(np.full(64, 2)) for _ in range(6)]
    assert [dones.all() for _, _, dones, _ in steps] == [False, False, True] * 2
    observations, _, _, infos = steps[2]
    assert infos[5]["TimeLimit.truncated"] is True
    assert np.array_equal(infos[5]["terminal_observation"], observations[5])

    endless = BatchVecEnv(envs.env, envs.env.batch(1), envs.scaling, priced=True)
    assert not any(endless.step(np.zeros(1, int))[2].any() for _ in range(1001))


@pytest.mark.parametrize("name", ["LogNormal", "Battery", "Trio"])
def test_a_seed_and_a_reset_repeat_the_observations_and_the_rewards(name):
    envs = ScaledVecEnv(name, 64)
    assert rollout(envs, 1) == rollout(envs, 1) != rollout(envs, 2)


def test_seeding_an_agents_environment_gives_no_steps_back():
    env = TrainingEnv(task("TwoState"), 1000)
    envs = ScaledVecEnv(env, 10)
    rollout(envs, 1), rollout(envs, 1)
    assert env.steps_used == 50 + 2 * 200


def test_the_same_arguments_give_the_units_of_the_last_release(root):
    """Models that were saved with it have no units of their own, and depend on these."""
    for name, expected in json.loads(
        (root / "tests/data/version-3/units.json").read_text()
    ).items():
        single, many = Scaled(gym.make(f"aoi_gym/{name}-v0")), ScaledVecEnv(name, 32, seed=5)
        for env, fields in zip((single, many), expected, strict=True):
            measured = json.loads(env.units)["fields"]
            for key, value in fields.items():
                assert np.ravel(measured[key])[:8] == approx(value), (name, key)


@pytest.mark.parametrize("name", ["LogNormal", "Battery", "Trio"])
def test_a_saved_model_gives_its_units_to_a_second_environment(name):
    first, file = ScaledVecEnv(name, 64, priorities=name == "Trio"), io.BytesIO()
    sb3.PPO("MlpPolicy", VecFrameStack(first, 2), n_steps=2).save(file)
    model, other = sb3.PPO.load(file), ScaledVecEnv(name, 32, seed=1)
    assert other.units != first.units

    second = ScaledVecEnv(name, 32, seed=1, units=model)
    single = Scaled(gym.make(f"aoi_gym/{name}-v0"), units=first.units)
    assert first.units == second.units == single.units == gym.make(single.spec).units
    assert first.action_space == second.action_space == single.action_space
    raw = single.unwrapped.reset(seed=0)[0]
    assert np.array_equal(second.observations(raw[None]), first.observations(raw[None]))
    assert np.array_equal(single.observation(raw), first.observations(raw[None])[0])


def test_a_copy_in_other_units_leaves_the_original_alone():
    first, second = ScaledVecEnv("Sticky", 64), ScaledVecEnv("Sticky", 64, seed=1)
    before, action = second.units, np.ones((1, 1))
    assert second.with_units(first).actions(action) == first.actions(action)
    assert second.units == before and second.actions(action) != first.actions(action)


def test_an_agent_spends_no_steps_on_units_that_it_already_has():
    env, units = TrainingEnv(task("TwoState"), 1000), ScaledVecEnv("TwoState").units
    ScaledVecEnv(env, 4, units=units), Scaled(env, units=units)
    assert env.steps_used == 0


@pytest.mark.parametrize(
    ("units", "message"),
    [
        (lambda: ScaledVecEnv("Battery"), "another kind of problem"),
        (lambda: gym.make("aoi_gym/TwoState-v0"), "has no units"),
        (lambda: "model.zip", "is not the `units`"),
    ],
)
def test_units_that_cannot_be_used_are_refused(units, message):
    with pytest.raises(InputError, match=message):
        ScaledVecEnv("TwoState", units=units())
