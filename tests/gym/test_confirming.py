"""A score is right, or says so. Other libraries' layers are stood in for by look-alikes."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv

from aoi_gym import InputError, Problem, evaluate, load_policy, save_policy, simulate
from aoi_training import train

NAME = "aoi_gym/Battery-v0"

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def waits(obs):
    return 4.5 - 0.5 * obs[:, :1] - obs[:, 1:]


def squashed(obs):
    return waits(obs) / 5 - 1


@pytest.fixture(scope="module")
def right():
    return approx(evaluate("Battery", waits).gap, rel=1e-5)


def rescaled():
    return wrappers.RescaleAction(gym.make(NAME), np.float32(-1), np.float32(1))


class Tensors:
    """Like skrl's wrapper: no gym.Wrapper, batches of tensors, and unknown names forwarded."""

    num_envs = 1

    def __init__(self, env, scale=1.0):
        self._unwrapped, self._env, self._scale = env.unwrapped, env, scale

    def __getattr__(self, name):
        return getattr(self._env, name)

    def reset(self):
        return self._scale * torch.tensor(self._env.reset()[0])[None], {}

    def step(self, actions):
        obs, *rest = self._env.step(actions[0].numpy())
        return self._scale * torch.tensor(obs)[None], *rest


def test_wrappers_within_a_foreign_layer_are_followed_everywhere(right, tmp_path):
    env = Tensors(rescaled())
    score = evaluate(env, squashed, through_wrappers=True)
    assert (score.gap, score.method) == (right, "integration")
    save_policy(squashed, tmp_path / "policy.json", env, through_wrappers=True)
    assert load_policy(tmp_path / "policy.json").wait(1, 2) == approx(2, abs=1e-5)
    run = simulate(env, squashed, 2000, through_wrappers=True)
    assert run.average_penalty == approx(evaluate("Battery", waits).average_penalty, rel=0.1)

    def agent(env, steps, seed):
        return squashed, Tensors(wrappers.RescaleAction(env, np.float32(-1), np.float32(1)))

    assert train("Battery", agent, steps=10)[1].gap == right
    with pytest.warns(UserWarning, match="without Tensors, RescaleAction"):
        evaluate(env, squashed)


def test_a_transform_that_is_no_wrapper_at_all_is_found_by_trying_it(right):
    score = evaluate(
        Tensors(gym.make(NAME), 0.25), lambda obs: waits(4 * obs), through_wrappers=True
    )
    assert (score.gap, score.method) == (right, "integration")


@pytest.mark.filterwarnings("ignore:.*reset")
def test_a_name_proves_nothing(right):
    def doubling(self, action):
        return self.env.step(2 * action)

    for kind in (
        type("Monitor", (gym.Wrapper,), {"step": doubling}),
        type("Own", (Monitor,), {"step": doubling}),
    ):
        env = kind(gym.make(NAME))
        assert evaluate(env, lambda obs: waits(obs) / 2, through_wrappers=True).gap == right


def test_an_unknown_wrapper_that_changes_nothing_is_integrated_through(right, tmp_path):
    class Patched(wrappers.TimeLimit):  # as importing rl_zoo3 makes it
        def step(self, action):
            return super().step(action)

    env = Monitor(Patched(gym.make(NAME), 500), str(tmp_path / "log"))
    score = evaluate(env, waits)
    env.close()
    assert (score.gap, score.method) == (right, "integration")
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 2  # its headings alone


class Tiring(gym.ActionWrapper):
    steps = 0

    def action(self, action):
        self.steps += 1
        return action * (self.steps % 1000 < 500)


class Drawn(gym.ObservationWrapper):
    def reset(self, **keywords):
        self.offset = np.random.normal()
        return super().reset(**keywords)

    def observation(self, observation):
        return observation + np.float32(self.offset)


@pytest.mark.parametrize("kind", [Tiring, Drawn])
def test_a_wrapper_that_only_looks_like_a_fixed_map_takes_a_rollout(kind):
    assert (
        evaluate(kind(gym.make(NAME)), waits, through_wrappers=True, steps=300).method == "regret"
    )


def test_sub_environments_that_differ_are_named():
    envs = gym.vector.SyncVectorEnv(
        [
            lambda: gym.make(NAME),
            lambda: wrappers.TransformAction(gym.make(NAME), lambda a: a / 2, None),
        ]
    )
    with pytest.warns(UserWarning, match="treat actions differently"):
        evaluate(envs, waits, through_wrappers=True)


class Declared(torch.nn.Module):
    """Like TorchRL's ProbabilisticActor."""

    in_keys, out_keys = ("observation",), ("loc", "scale", "action")

    def forward(self, obs):
        return squashed(obs), 1 + 0 * obs[:, :1], waits(obs)


class Unsquashed(torch.nn.Module):
    def forward(self, obs):
        return squashed(obs).clamp(-0.999, 0.999).atanh(), -1 + 0 * obs[:, :1]


class Sampling(Unsquashed):
    """Like CleanRL's SAC actor."""

    def get_action(self, obs):
        mean, log_std = self(obs)
        noise = torch.randn_like(mean)
        return 5 + 5 * (mean + log_std.exp() * noise).tanh(), -(noise**2), 5 + 5 * mean.tanh()


def test_the_action_is_found_among_what_an_actor_returns_or_a_warning_says_not(right):
    assert evaluate("Battery", Declared()).gap == right
    assert evaluate("Battery", Sampling()).gap == right
    with pytest.warns(UserWarning, match="2 arrays that could each be its actions"):
        _, result = train("Battery", lambda env, steps, seed: Unsquashed(), steps=10)
    assert "2 arrays" in result.row()["notes"][0]


def test_a_large_share_of_clipped_actions_is_stated():
    with pytest.warns(UserWarning, match="100% of the policy's actions were clipped"):
        evaluate("Battery", lambda obs: np.tanh(squashed(obs)))
    assert evaluate("TwoState", lambda obs: 1 - obs[:, -1]).notes == ()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.RescaleObservation(env, np.float32(0), np.float32(1)),
        pytest.param(
            lambda env: wrappers.DiscretizeObservation(env, 5),
            marks=pytest.mark.skipif(
                not hasattr(wrappers, "DiscretizeObservation"), reason="an older Gymnasium"
            ),
        ),
    ],
)
def test_rescaling_by_a_false_bound_is_named_and_tight_bounds_fix_it(wrap):
    def policy(obs):
        return np.full(len(obs), 3.0)

    with pytest.warns(UserWarning, match="tight_bounds=True"):
        evaluate(wrap(gym.make(NAME)), policy, through_wrappers=True)
    assert (
        evaluate(wrap(gym.make(NAME, tight_bounds=True)), policy, through_wrappers=True).notes == ()
    )


@pytest.mark.parametrize(
    ("keywords", "low", "high"),
    [
        ({"battery": 4, "harvest_rate": 1}, [0, 0], [4, 2]),
        ({"delay": "uniform:low=1,high=3", "feedback": 0.5}, [1.5, 1], [3.5, 3]),
        ({"delay": "lognormal:sigma=1,cap=9", "loss": 0.1}, [0, 0], [np.inf, 9]),
        ({"delay": "geometric:p=0.5"}, [0], [np.inf]),
    ],
)
def test_tight_bounds_are_the_true_ones(keywords, low, high):
    space = gym.make_vec(
        "aoi_gym/UpdateOrWait-v0", 1, tight_bounds=True, price=0, **keywords
    ).single_observation_space
    assert (space.low.tolist(), space.high.tolist()) == (low, high)


def test_a_policy_is_asked_about_what_the_environment_would_show():
    problem = Problem("constant:value=0.1", loss=0.5, feedback=0.2)
    on_the_edge = evaluate(problem, lambda obs: 0.4 * (obs[:, 0] <= 0.3))
    assert on_the_edge.gap == approx(evaluate(problem, lambda obs: 0.4 * (obs[:, 0] <= 0.31)).gap)
    assert on_the_edge.gap > evaluate(problem, lambda obs: 0.0).gap + 0.01


def test_an_object_that_cannot_be_called_is_told_what_to_pass():
    class Agent:
        def __call__(self, batch):
            return batch.obs

    Agent.__module__ = "tianshou.algorithm"
    with pytest.raises(InputError, match=r"AttributeError.*policy\.map_action"):
        evaluate("Battery", Agent())
    with pytest.raises(ZeroDivisionError):
        evaluate("Battery", lambda obs: 1 / 0)


def test_a_predict_with_no_keywords_and_a_vector_with_no_autoreset_are_scored(right):
    class Offline:
        def predict(self, observations):
            return squashed(observations)

    envs = gym.vector.SyncVectorEnv([rescaled], autoreset_mode=gym.vector.AutoresetMode.DISABLED)
    assert evaluate(envs, Offline()).gap == right
    noisy = evaluate(
        envs,
        lambda obs: squashed(obs) + 1e-3 * np.random.random(),
        through_wrappers=True,
        steps=2000,
    )
    assert (noisy.method, envs.metadata["autoreset_mode"].name) == ("regret", "DISABLED")


def test_pass_through_wrappers_in_other_processes_give_no_warning():
    envs = make_vec_env(NAME, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    with warnings.catch_warnings(action="error"):
        assert evaluate(envs, PPO("MlpPolicy", envs, seed=0)).gap == approx(0.385, abs=0.01)
    envs.close()
