"""The gap is that of the policy that was trained, whatever stands between it and the link."""

import io
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pytest import approx
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from aoi_gym import InputError, Meter, Problem, evaluate, load_policy, save_policy, simulate, solve

NAME, OPTIMUM = "aoi_gym/TwoState-v0", 1.94664011
STATES = np.array([[0], [2]], dtype=np.float32)


def gap_of(short, long):
    """On TwoState, of waiting `short` after a delay of 0 and `long` after one of 2."""
    a, b = np.clip(short, 0, 10), 2 + np.clip(long, 0, 10)
    return (a * a / 2 + 0.6 * a + b * b / 2 + 1.4 * b) / (a + b) / OPTIMUM - 1


def three_zeros_gap():
    """Of waiting 1.3466 after three zeros, which make 0.5 x 0.7 x 0.7 of the steps."""
    share, wait = 0.245, 1.3466
    return (2.4 + share * (wait**2 / 2 + 0.6 * wait)) / (1 + share * wait) / OPTIMUM - 1


def model_on(env, kind=PPO, policy="MlpPolicy", **keywords):
    """Untrained, but with weights large enough for its input to matter."""
    model = kind(policy, env, n_steps=64, seed=0, **keywords)
    model.policy.action_net.weight.data *= 60
    model.policy.action_net.bias.data += 0.6
    return model


def act(model, observations):
    return model.predict(observations, deterministic=True)[0][:, 0]


def warmed(env, steps=200):
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(steps):
        env.step(env.action_space.sample())
    return env


def state_of(env):
    """Pickle an environment without its problem, whose caches fill unless it was solved before."""
    problem, file = env.unwrapped.problem, io.BytesIO()
    parts = {id(part) for part in (problem, problem.link, problem.delay)}
    pickler = pickle.Pickler(file)
    pickler.persistent_id = lambda value: "problem" if id(value) in parts else None
    pickler.dump(env)
    return file.getvalue()


def test_a_model_behind_normalize_observation_is_scored_through_it_and_changes_nothing():
    env = warmed(wrappers.NormalizeObservation(gym.make(NAME)))
    model, statistics = model_on(env), env.obs_rms
    expected = gap_of(*act(model, (STATES - statistics.mean) / np.sqrt(statistics.var + 1e-8)))
    before = state_of(env)
    model.policy.train()
    for source in (env, "TwoState", gym.make(NAME), wrappers.NormalizeObservation(gym.make(NAME))):
        score = evaluate(source, model)
        assert (score.gap, score.method) == (approx(expected, rel=1e-5), "integration")
    assert state_of(env) == before and model.policy.training
    assert expected != approx(gap_of(*act(model, STATES)), rel=0.01)


def test_an_untrained_model_behind_rescale_action_waits_half_the_maximum(tmp_path):
    env = wrappers.RescaleAction(gym.make(NAME), np.float32(-1), np.float32(1))
    model = PPO("MlpPolicy", env, seed=0)
    assert evaluate(env, model).gap == approx(gap_of(5, 5), rel=0.02)
    assert simulate(env, model, 2000).mean_interval == approx(6, abs=0.2)
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="action space"):
        evaluate("TwoState", PPO.load(tmp_path / "model"))


def test_vec_normalize_is_followed_into_scores_and_saved_policies(tmp_path):
    envs = VecNormalize(make_vec_env(NAME, 2, seed=0))
    model = model_on(envs).learn(128)
    waits, count = act(model, envs.normalize_obs(STATES)), envs.obs_rms.count
    assert evaluate(envs, model).gap == approx(gap_of(*waits), rel=1e-5)
    save_policy(model, tmp_path / "policy.json")
    assert load_policy(tmp_path / "policy.json")(STATES) == approx(waits, abs=1e-6)
    assert (envs.obs_rms.count, envs.training) == (count, True)

    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    assert evaluate(envs, loaded).gap == approx(gap_of(*waits), rel=1e-5)
    refused = pytest.raises((InputError, UserWarning), match="VecNormalize")
    with warnings.catch_warnings(action="error"), refused:
        evaluate("TwoState", loaded)


def test_a_torch_module_behind_cleanrls_stack_is_scored_through_it():
    def make():
        env = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(gym.make(NAME)))
        env = wrappers.NormalizeObservation(wrappers.ClipAction(env))
        env = wrappers.TransformObservation(env, lambda obs: obs.clip(-10, 10), None)
        return wrappers.NormalizeReward(env)

    envs = warmed(gym.vector.SyncVectorEnv([make]))
    actor = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Linear(1, 1))
    actor[1].weight.data.fill_(-1), actor[1].bias.data.fill_(0.3)
    statistics = envs.envs[0].get_wrapper_attr("obs_rms")
    waits = 0.3 - (STATES[:, 0] - statistics.mean) / np.sqrt(statistics.var)
    assert evaluate(envs, actor).gap == approx(gap_of(*waits), abs=1e-6)
    assert actor.training


@pytest.mark.parametrize(
    "policy",
    [
        lambda obs: 1.3466 if obs[-1] < 1 else 0.0,
        lambda obs: 1.3466 if obs[0, -1] < 1 else 0.0,
        lambda obs: np.full_like(obs, 1.3466 if obs[-1] < 1 else 0.0),
        lambda obs: np.array([max(1.3466 - float(obs[0]), 0)]),
        lambda obs: torch.relu(1.3466 - obs),
    ],
)
def test_a_function_of_one_observation_or_of_tensors_is_called_as_it_was_written(policy):
    assert evaluate("TwoState", policy).gap == approx(0, abs=1e-7)
    assert simulate("TwoState", policy, 2000).mean_interval == approx(1.67, abs=0.05)


def test_a_table_keyed_on_what_the_environment_showed_finds_its_keys():
    problem = Problem("two-state:rho=0.4,low=0.1,high=2.1")
    table = {float(np.float32(0.1)): solve(problem).policy.wait(0.1)}
    score = evaluate(problem, lambda obs: [table.get(float(y), 0.0) for y in obs[:, -1]])
    assert score.gap == approx(0, abs=1e-9)


def test_a_longer_memory_and_a_frame_stack_are_integrated(tmp_path):
    def policy(obs):
        return 1.3466 * (obs.reshape(len(obs), 3).max(axis=1) < 1)

    assert three_zeros_gap() == approx(0.0893, abs=1e-4)
    for env in (
        gym.make(NAME, memory=3),
        wrappers.FrameStackObservation(gym.make(NAME), 3),
        VecFrameStack(make_vec_env(NAME, 2), 3),
    ):
        score = evaluate(env, policy, through_wrappers=True)
        assert (score.gap, score.method) == (approx(three_zeros_gap()), "integration")
        save_policy(policy, tmp_path / "policy.json", env, through_wrappers=True)
        assert evaluate("TwoState", load_policy(tmp_path / "policy.json")).gap == approx(score.gap)


def test_a_rollout_leaves_out_the_padding_of_a_frame_stack_as_integration_does():
    env = wrappers.FrameStackObservation(gym.make(NAME, max_episode_steps=4), 3)

    def policy(frames):
        return 1.3466 * (frames.max() < 1)

    for method in ("auto", "rollout"):
        score = evaluate(env, policy, through_wrappers=True, method=method, steps=3000)
        assert score.gap == approx(three_zeros_gap(), abs=0.012)


def test_a_longer_memory_of_continuous_delays_is_rolled_out():
    env = gym.make("aoi_gym/Exponential-v0", memory=2)
    assert evaluate(env, lambda obs: 0.9012 - obs[:, -1] + (obs[:, 0] > 12)).method == "regret"
    score = evaluate(env, lambda obs: 1.0 * (obs[:, 0] < np.log(2)))
    expected = (1 + (2 + 1 + 0.5) / 3) / 1.9012010317 - 1  # waits of 1 half the time, whatever Y
    assert (score.method, score.gap) == ("regret", approx(expected, rel=0.05))


def test_a_recurrent_model_keeps_its_state_as_in_its_own_loop():
    env = gym.make(NAME)
    model = model_on(env, RecurrentPPO, "MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 4})
    model.policy.action_net.weight.data *= -30
    model.policy.lstm_actor.bias_ih_l0.data[4:8] = 4  # the forget gates: a long memory
    envs, state = make_vec_env(NAME, 8, seed=1), None
    obs, starts = envs.reset(), np.ones(8, dtype=bool)
    with Meter(envs) as meter:
        for _ in range(600):
            actions, state = model.predict(obs, state, starts, deterministic=True)
            obs, _, starts, _ = envs.step(actions)
    score = evaluate(env, model, steps=4800)
    assert score.method == "regret"
    assert score.gap == approx(meter.score().gap, abs=2 * np.ptp(score.confidence_interval))
    assert abs(score.gap - gap_of(*act(model, STATES))) > 2 * np.ptp(score.confidence_interval)


def test_a_plain_function_on_a_wrapped_environment_stays_raw_and_says_so():
    env = wrappers.RescaleAction(gym.make(NAME), np.float32(-1), np.float32(1))
    with pytest.warns(UserWarning, match="RescaleAction.*through_wrappers"):
        assert evaluate(env, lambda obs: 0.0).gap == approx(gap_of(0, 0))
    with warnings.catch_warnings(action="error"):
        assert evaluate(env, lambda obs: 0.0, through_wrappers=False).gap == approx(gap_of(0, 0))
        assert evaluate(env, lambda obs: 0.0, through_wrappers=True).gap == approx(gap_of(5, 5))
        evaluate(wrappers.NormalizeReward(gym.make(NAME)), lambda obs: 0.0)


def test_vector_wrappers_are_followed_and_those_in_other_processes_refused():
    envs = wrappers.vector.RescaleAction(gym.make_vec(NAME, 5), np.float32(-1), np.float32(1))
    envs = wrappers.vector.TransformObservation(envs, lambda obs: obs / -2)
    score = evaluate(envs, lambda obs: obs - 0.5, through_wrappers=True)
    assert score.gap == approx(gap_of(2.5, 0), rel=1e-6)
    remote = gym.make_vec(NAME, 2, "async", wrappers=[wrappers.NormalizeObservation])
    with pytest.raises(InputError, match="NormalizeObservation is in another process"):
        evaluate(remote, lambda obs: obs, through_wrappers=True)
    remote.reset(seed=0)
    with Meter(remote) as meter:
        for _ in range(500):
            remote.step(np.zeros((2, 1)))
    remote.close()
    assert (meter.score().steps, meter.score().gap) == (1000, approx(gap_of(0, 0), rel=0.2))
