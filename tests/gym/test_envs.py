import json
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from pytest import approx
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from aoi_gym import InputError, LearnedPrice, Problem, solve

IDS = [name for name in gym.registry if name.startswith("aoi_gym/")]
ANY = "aoi_gym/UpdateOrWait-v0"


def walk(env, steps=300):
    space = env.action_space
    action = np.full(space.shape, 0.5, dtype=space.dtype)  # that wait, or the first sources
    return [env.step(action)[0].tolist() for _ in range(steps)]


def test_the_25_tasks_and_the_two_general_environments_are_registered():
    assert len(IDS) == 27


@pytest.mark.parametrize("name", IDS)
def test_both_checkers_pass_but_for_their_advice_on_action_bounds(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(gym.make(name).unwrapped)
        check_for_sb3(gym.make(name))
    assert [
        str(w.message) for w in caught if "symmetric and normalized" not in str(w.message)
    ] == []


@pytest.mark.parametrize("name", IDS)
def test_an_environment_repeats_from_a_seed_a_pickle_and_its_spec(name):
    env = gym.make(name)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=3), twin.reset(seed=3)
    assert walk(env) == walk(twin)
    copy = pickle.loads(pickle.dumps(env))
    assert walk(copy) == walk(env)


def test_a_new_process_finds_the_ids_and_loads_neither_torch_nor_matplotlib():
    code = (
        f"import gymnasium as gym, sys; [gym.make('aoi_gym:' + name).reset() for name in {IDS}];"
        "print({'torch', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_step_is_the_papers_arithmetic():
    env = gym.make(ANY, delay="constant:value=2", max_wait=3, max_rate=0.25, price=2.0)
    env.reset()
    observation, reward, terminated, truncated, info = env.step(np.float32([1]))
    assert info == {"penalty": (25 - 4) / 2, "interval": 3, "elapsed": 3, "cost": 1}
    assert (observation.tolist(), reward, terminated, truncated) == ([2], -4.5, False, False)
    assert type(reward) is float
    assert [env.step([wait])[4]["interval"] for wait in (-5, 50)] == [2, 5]


@pytest.mark.parametrize("action", [np.float32([np.nan]), [np.inf]])
def test_an_action_that_is_not_finite_is_an_error(action):
    env, envs = gym.make(ANY), gym.make_vec(ANY, 1)
    for one in (env, envs):
        one.reset()
        with pytest.raises(InputError, match="NaN"):
            one.step(action)


def test_the_observation_holds_the_last_delays_newest_last():
    env = gym.make(ANY, delay="periodic:values=1/2/3/4", memory=3)
    env.reset(seed=0)
    assert all((np.diff(seen) % 4 == 1).all() for seen in walk(env, 600))
    with pytest.raises(InputError, match="cannot tell"):
        gym.make("aoi_gym/Periodic-v0", memory=1)


def test_the_optimal_policy_earns_nothing_at_the_default_price():
    envs, policy = gym.make_vec("aoi_gym/TwoState-v0", 2000), solve("TwoState").policy
    observations, _ = envs.reset(seed=0)
    total = 0
    for _ in range(200):
        observations, rewards, *_ = envs.step(policy(observations)[:, None])
        total += rewards.mean() / 200
    assert total == approx(0, abs=0.02)


def test_the_vector_environment_truncates_and_then_resets():
    envs = gym.make_vec("aoi_gym/LogNormal-v0", 3, max_episode_steps=2)
    assert "UpdateOrWait" in type(envs).__name__
    first, _ = envs.reset(seed=1)
    steps = [envs.step(np.ones((3, 1))) for _ in range(5)]
    assert [step[3].all() for step in steps] == [False, True, False, False, True]
    assert steps[0][4]["interval"] == approx(first[:, 0] + 1)
    assert not steps[2][1].any()
    assert len(set(first[:, 0])) == 3
    assert (envs.reset(seed=1)[0] == first).all()


def test_the_learned_price_tends_to_the_average_penalty():
    env = LearnedPrice(gym.make("aoi_gym/TwoState-v0", price=0))
    env.reset(seed=0)
    walk(env, 20_000)
    assert env.price == approx((0.125 + 3.125 + 0.5 * 0.6 + 2.5 * 1.4) / 3, rel=0.02)


def test_the_learned_price_rises_while_the_cap_is_broken():
    env = LearnedPrice(gym.make(ANY, delay="constant:value=1", max_rate=0.25, price=0))
    env.reset(seed=0)
    walk(env, 5000)
    assert env.price > 2 * 1.75


def test_rendering_draws_the_sawtooth():
    env = gym.make("aoi_gym/LogNormal-v0", render_mode="rgb_array")
    env.reset(seed=0)
    walk(env, 10)
    frame = env.render()
    assert (frame.shape, frame.dtype) == ((320, 640, 3), np.uint8)
    assert (frame == [0x00, 0x72, 0xB2]).all(axis=-1).sum() > 200


def test_the_papers_tasks_draw_the_delays_that_the_first_release_drew(root):
    sums = json.loads((root / "tests/data/version-1/delay-sums.json").read_text())
    for name, (single, vector) in sums.items():
        env = gym.make(f"aoi_gym/{name}-v0", price=0)
        envs = gym.make_vec(f"aoi_gym/{name}-v0", 3, price=0, max_episode_steps=100)
        env.reset(seed=7), envs.reset(seed=7)
        first, _, second = walk(env), env.reset(), walk(env)
        assert sum(seen[-1] for seen in first + second) == approx(single, rel=1e-9)
        seen = [envs.step(np.ones((3, 1)))[0] for _ in range(300)]
        assert np.sum(seen, dtype=float) == approx(vector, rel=1e-9)


@pytest.mark.parametrize("name", ["Reservoir", "Lossy", "Fading"])
def test_a_stateful_link_goes_on_through_a_reset_without_a_seed(name):
    env, twin = gym.make(f"aoi_gym/{name}-v0"), gym.make(f"aoi_gym/{name}-v0")
    env.reset(seed=1), twin.reset(seed=1)
    assert walk(env, 5)[-1] == env.reset()[0].tolist()
    assert walk(env, 50) == walk(twin, 55)[5:]
    envs = gym.make_vec(f"aoi_gym/{name}-v0", 50, max_episode_steps=2)
    envs.reset(seed=1)
    _, ended, begun = (envs.step(np.ones((50, 1))) for _ in range(3))
    assert ended[3].all() and (ended[0] == begun[0]).all()


@pytest.mark.parametrize("name", ["LogNormal", "Harvest", "Lossy"])
def test_a_list_of_seeds_and_a_reset_mask_act_as_on_separate_environments(name):
    modes = ("vector_entry_point", "sync")
    both = [gym.make_vec(f"aoi_gym/{name}-v0", 3, mode, max_episode_steps=4) for mode in modes]

    def play(envs):
        seen = [envs.reset(seed=[5, 9, 5])[0]]
        for step in range(12):
            observations, rewards, _, truncated, _ = envs.step(np.ones((3, 1)))
            seen.append(np.column_stack([observations, rewards, truncated]))
            if step == 1:
                seen.append(envs.reset(options={"reset_mask": np.array([False, True, False])})[0])
        return np.hstack(seen)

    assert play(both[0]) == approx(play(both[1]))


def test_a_reset_mask_leaves_the_other_links_and_their_episodes_alone():
    envs, twin = (gym.make_vec("aoi_gym/LogNormal-v0", 3, max_episode_steps=3) for _ in range(2))
    for one in (envs, twin):
        one.reset(seed=0)
        before = one.step(np.ones((3, 1)))[0]
    after, _ = envs.reset(options={"reset_mask": np.array([True, False, False])})
    assert (after != before)[:, 0].tolist() == [True, False, False]
    for _ in range(2):
        own, other = envs.step(np.ones((3, 1))), twin.step(np.ones((3, 1)))
        assert (own[0][1:] == other[0][1:]).all()
    assert own[3].tolist() == [False, True, True]
    assert envs.step(np.ones((3, 1)))[3].tolist() == [True, False, False]


def test_the_conventions_that_other_libraries_count_on():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make("aoi_gym/TwoState-v0", frameskip=1)
    problem = Problem("exponential", loss=0.5, feedback="uniform:low=0,high=1")
    env = gym.make(ANY, problem=problem, price=1)
    assert env.reset(seed=0)[1].keys() == env.step(np.ones(1))[4].keys()
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.problem == problem


@pytest.mark.parametrize(("name", "colour"), [("Battery", "009E73"), ("Lossy", "D55E00")])
def test_rendering_shows_the_charge_and_the_losses(name, colour):
    env = gym.make(f"aoi_gym/{name}-v0", render_mode="rgb_array")
    env.reset(seed=0)
    walk(env, 30)
    assert (env.render() == list(bytes.fromhex(colour))).all(axis=-1).sum() > 60


def test_a_masked_reset_of_a_battery_keeps_its_charge_and_gives_it_its_own_episode():
    envs = gym.make_vec("aoi_gym/Reservoir-v0", 40, max_episode_steps=3)
    mask, waits = np.arange(40) < 20, np.ones((40, 1))
    envs.reset(seed=0)
    before = envs.step(waits)[0]
    assert (envs.reset(options={"reset_mask": mask})[0] == before).all()
    _, ended, paused, other = (envs.step(waits) for _ in range(4))
    assert (ended[3] == ~mask).all() and (paused[3] == mask).all()
    for rows, (earlier, later) in ((~mask, (ended, paused)), (mask, (paused, other))):
        assert (earlier[0][rows] == later[0][rows]).all()
        assert ((later[4]["elapsed"] == 0) == rows).all()
