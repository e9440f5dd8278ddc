import copy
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
from stable_baselines3.common.vec_env import DummyVecEnv

from aoi_gym import DelayProcess, InputError, LearnedPrice, Problem, solve

IDS = [name for name in gym.registry if name.startswith("aoi_gym/")]
ANY = "aoi_gym/UpdateOrWait-v0"


def walk(env, steps=300):
    space = env.action_space
    action = np.full(space.shape, 0.5, dtype=space.dtype)  # that wait, or the first sources
    return [env.step(action)[0].tolist() for _ in range(steps)]


def test_the_32_tasks_and_the_two_general_environments_are_registered():
    assert len(IDS) == 34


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
    other_env = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=3), other_env.reset(seed=3)
    assert walk(env) == walk(other_env)
    unpickled = pickle.loads(pickle.dumps(env))
    assert walk(unpickled) == walk(env)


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
    env, other_env = gym.make(f"aoi_gym/{name}-v0"), gym.make(f"aoi_gym/{name}-v0")
    env.reset(seed=1), other_env.reset(seed=1)
    assert walk(env, 5)[-1] == env.reset()[0].tolist()
    assert walk(env, 50) == walk(other_env, 55)[5:]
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
    envs, other_env = (
        gym.make_vec("aoi_gym/LogNormal-v0", 3, max_episode_steps=3) for _ in range(2)
    )
    for one in (envs, other_env):
        one.reset(seed=0)
        before = one.step(np.ones((3, 1)))[0]
    after, _ = envs.reset(options={"reset_mask": np.array([True, False, False])})
    assert (after != before)[:, 0].tolist() == [True, False, False]
    for _ in range(2):
        masked, other = envs.step(np.ones((3, 1))), other_env.step(np.ones((3, 1)))
        assert (masked[0][1:] == other[0][1:]).all()
    assert masked[3].tolist() == [False, True, True]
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


def reseeded_copy(env, seed):
    clone = copy.deepcopy(env)
    clone.np_random = np.random.default_rng(seed)
    return clone


@pytest.mark.parametrize("num_envs", [None, 3])
@pytest.mark.parametrize("name", ["TwoState", "LogNormal", "Harvest", "Lossy", "Flicker", "Trio"])
def test_assigning_np_random_gives_a_copy_a_future_of_its_own(name, num_envs):
    env_id = f"aoi_gym/{name}-v0"
    env = gym.make_vec(env_id, num_envs, price=0) if num_envs else gym.make(env_id, price=0)
    env.reset(seed=0)
    walk(env, 5)
    first, same, different = (walk(reseeded_copy(env, seed), 100) for seed in (1, 1, 2))
    assert first == same
    # The last column is a delay, and these steps are all within the block that was drawn ahead.
    assert name == "Trio" or (np.array(first)[..., -1] != np.array(different)[..., -1]).any()
    assert different != first != walk(env, 100)


def test_reseeding_reaches_the_feedback_and_sub_environments_with_seeds_of_their_own():
    envs = gym.make_vec(ANY, 3, delay="constant:value=1", feedback="exponential", price=0)
    envs.reset(seed=[7, None, 8])
    walk(envs, 2)
    (first,), (second,) = (walk(reseeded_copy(envs, seed), 1) for seed in (1, 2))
    assert (np.array(first) != np.array(second))[:, 0].all()


def test_a_reseeded_environment_goes_on_from_its_last_delays():
    env = gym.make(ANY, delay="periodic:values=1/2/3/4/5/6/7", memory=2, price=0)
    env.reset(seed=0)
    for steps in (1, 3, 249, 250, 251):
        _, last = walk(env, steps)[-1]
        env.np_random = np.random.default_rng(steps)
        assert walk(env, 1) == [[last, last % 7 + 1]]


def test_reseeding_keeps_the_correlation_of_continuous_delays():
    envs = gym.make_vec(ANY, 1000, delay="lognormal:sigma=1,eta=0.8", price=0)
    envs.reset(seed=0)
    before = np.log(walk(envs, 3)[-1]).ravel()
    after = np.log(walk(reseeded_copy(envs, 1), 1)[0]).ravel()
    assert np.corrcoef(before, after)[0, 1] == approx(0.8, abs=0.04)


def test_reseeding_warns_if_the_delays_that_were_drawn_ahead_cannot_be_discarded():
    class Backwards(DelayProcess):
        def states(self):
            return np.array([[1.0], [2.0]]), np.array([0.5, 0.5])

        def successors(self, observations):
            slow = np.where(observations[:, -1] > 1.5, 0.6, 0.4)
            return np.array([1.0, 2.0]), np.column_stack([1 - slow, slow])

        def advance(self, state, rng, steps):
            delays, state = super().advance(state, rng, steps)
            return delays[::-1], state

    env = gym.make(ANY, delay=Backwards(), price=0)
    env.reset(seed=0)
    walk(env, 50)
    with pytest.warns(UserWarning, match="next 200 delays.*reset"):
        env.np_random = np.random.default_rng(1)


@pytest.mark.parametrize(("limit", "truncations"), [(-1, 0), (None, 1)])
def test_make_vec_reads_the_time_limit_as_make_does(limit, truncations):
    envs = gym.make_vec("aoi_gym/TwoState-v0", 2, max_episode_steps=limit)
    envs.reset(seed=0)
    assert sum(envs.step(np.ones((2, 1)))[3].all() for _ in range(1005)) == truncations


@pytest.mark.parametrize(
    ("num_envs", "memory", "limit"), [(10**9, 1, "4,194,304"), (10**6, 1024, "131,072")]
)
def test_make_vec_refuses_more_environments_than_its_limit(num_envs, memory, limit):
    with pytest.raises(InputError, match=f"num_envs.*limit of {limit}"):
        gym.make_vec(ANY, num_envs, memory=memory)


def test_the_documented_ways_to_change_the_price_change_the_reward():
    def make():
        return gym.make(ANY, delay="constant:value=1", price=0)

    env, envs = make(), gym.make_vec(ANY, 1, delay="constant:value=1", price=0)
    for one in (env, envs):
        one.reset()
        one.unwrapped.price = 4
        assert one.step(np.zeros(one.action_space.shape))[1] == 4 - 1.5
    for_sb3 = DummyVecEnv([make])
    for_sb3.reset()
    for_sb3.env_method("set_wrapper_attr", "price", 4)
    assert for_sb3.step(np.zeros((1, 1)))[1] == 4 - 1.5


def test_an_environment_takes_a_problem_file_and_its_spec_does_not_need_the_file(tmp_path):
    path = tmp_path / "link.toml"
    path.write_text('delay = "constant:value=3"')
    env = gym.make(ANY, problem=str(path))
    path.unlink()
    assert gym.make(env.spec).reset()[0].tolist() == [3]


def test_listeners_hear_of_the_resets_that_start_a_new_state():
    envs, masks = gym.make_vec("aoi_gym/Battery-v0", 2), []
    envs.step_listeners["test"] = lambda _, __, mask: masks.append(np.asarray(mask).tolist())
    for seed in (None, None, 0, [None, 1]):
        envs.reset(seed=seed)
    assert masks == [None, None, [False, True]]


def test_a_problem_of_the_other_kind_is_not_blamed_on_keywords():
    with pytest.raises(InputError, match="takes a Problem, not a Scheduling"):
        gym.make(ANY, problem="Pair")
    with pytest.raises(InputError, match="either a Problem or its keywords, not both"):
        gym.make(ANY, problem="TwoState", max_wait=3)
