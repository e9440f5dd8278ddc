"""Stable-Baselines3's five continuous-action algorithms, as learners."""

import inspect
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from aoi_agents.learner import Learner
from aoi_agents.sb3.export import ACTIVATIONS, actor_layers
from aoi_agents.sb3.shaping import Shaping
from aoi_agents.sb3.vec_env import LinksVecEnv, RepricingBuffer
from aoi_agents.training_env import TrainingEnv
from aoi_gym import InputError, Policy
from aoi_gym.arrays import Array, Json
from aoi_gym.errors import lookup, number, whole
from aoi_gym.policies.data import Network

_SET_BY_US = {"policy", "env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model"}
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")

# The first optimiser loads a second's worth of torch, which is no part of any run's seconds.
torch.optim.Adam([torch.zeros(1, requires_grad=True)])


class Stock(Learner):
    """The algorithm as SB3 ships it, on one plain environment. Settings go to its constructor."""

    def __init__(self, env: TrainingEnv, steps: int, seed: int, settings: Json) -> None:
        super().__init__(env, steps, seed, settings)
        self._algorithm = getattr(sb3, settings["algorithm"])
        self._off_policy = issubclass(self._algorithm, OffPolicyAlgorithm)
        self._model: Any = None

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        return super().accepts(preset) | _keywords(preset["algorithm"])

    def learn(self, until: int) -> None:
        model = self._model = self._model or self._start()
        rollout = model.n_envs * (model.train_freq.frequency if self._off_policy else model.n_steps)
        while self.env.steps_used < until and self.env.steps_left >= rollout:
            self._before_rollout()
            model.learn(rollout, reset_num_timesteps=False, log_interval=None)

    def policy(self) -> Policy:
        layers = actor_layers(self._model.policy)
        if self._off_policy:  # these squash to [-1, 1], and then stretch to the action space
            half = self.env.max_wait / 2
            layers.append({"weight": [[half]], "bias": [half], "activation": "identity"})
        return Network(layers, None, self.env.max_wait)

    def state(self) -> Json:
        model = self._model
        state = {"parameters": model.get_parameters(), "timesteps": model.num_timesteps}
        if getattr(model, "log_ent_coef", None) is not None:
            state["log_ent_coef"] = model.log_ent_coef.item()
        if self._off_policy:
            buffer = model.replay_buffer
            state["replay"] = {name: getattr(buffer, name)[: buffer.size()] for name in _REPLAY}
            state["cursor"] = (buffer.pos, buffer.full)
        return state

    def restore(self, state: Json) -> None:
        model = self._model = self._start()
        model.set_parameters(state["parameters"])
        model.num_timesteps = state["timesteps"]
        if "log_ent_coef" in state:
            model.log_ent_coef.data.fill_(state["log_ent_coef"])
        if self._off_policy:
            for name, rows in state["replay"].items():
                getattr(model.replay_buffer, name)[: len(rows)] = rows
            model.replay_buffer.pos, model.replay_buffer.full = state["cursor"]

    def _start(self) -> Any:
        return self._construct(self.env, {})

    def _before_rollout(self) -> None:
        """Stock settings stay as they are."""

    def _construct(self, env: Any, overrides: Json) -> Any:
        name = self.settings["algorithm"]
        keywords = {key: v for key, v in self.settings.items() if key in _keywords(name)}
        # After a resume the same seed would replay the same exploration.
        seed = np.random.SeedSequence([self.seed, self.env.steps_used]).generate_state(1)[0]
        try:
            model = self._algorithm(
                "MlpPolicy", env, seed=int(seed), device="cpu", **keywords | overrides
            )
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"{name} rejects its settings: {error}") from None
        model.set_logger(Logger(None, []))
        return model


class Tuned(Stock):
    """The algorithm on many shaped links, with its learning rate and its exploration annealed."""

    _shaping: Shaping | None = None

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        ours = {"action_noise", "replay_buffer_class", "replay_buffer_kwargs"}
        return (
            super().accepts(preset)
            - ours
            - ({"ent_coef"} if preset["algorithm"] == "SAC" else set())
        )

    def policy(self) -> Policy:
        assert self._shaping
        return self._shaping.network(actor_layers(self._model.policy))

    def state(self) -> Json:
        assert self._shaping
        return super().state() | {"shaping": asdict(self._shaping)}

    def restore(self, state: Json) -> None:
        self._shaping = Shaping(**state["shaping"])
        super().restore(state)

    def _start(self) -> Any:
        env, settings = self.env, self.settings
        for key in ("learning_rate", "explore", "final_explore", "headroom"):
            number(key, settings[key], above=0)
        # A small budget gets fewer links, and so still gets many updates.
        count = min(whole("n_envs", settings["n_envs"]), math.isqrt(self.steps // 24) or 1)
        batch = env.batch(count)
        if self._shaping is None:
            self._shaping = Shaping.measure(env, batch, min(self.steps // 20, 4096), settings)
        links = LinksVecEnv(env, batch, self._shaping, priced=not self._off_policy)
        network = {
            "net_arch": settings["net_arch"],
            "activation_fn": lookup("activation", settings["activation"], ACTIVATIONS),
        }
        overrides: Json = {"policy_kwargs": network | settings.get("policy_kwargs", {})}
        if self._off_policy:
            overrides |= {
                "buffer_size": min(settings.get("buffer_size", 10**6), self.steps),
                "learning_starts": min(settings["learning_starts"], self.steps // 10),
                "replay_buffer_class": RepricingBuffer,
                "replay_buffer_kwargs": {"links": links},
            }
            if self._algorithm is sb3.SAC:
                overrides["ent_coef"] = settings["explore"]
        elif "batch_size" in settings:
            rollout = count * whole("n_steps", settings["n_steps"])
            parts = max(rollout // whole("batch_size", settings["batch_size"]), 1)
            overrides["batch_size"] = rollout // math.gcd(rollout, parts)
        model = self._construct(links, overrides)
        if not self._off_policy:
            model.policy.log_std.requires_grad_(False)
            model.policy.action_net.bias.data.fill_(settings["start"])
        return model

    def _before_rollout(self) -> None:
        model, settings = self._model, self.settings
        left = self.env.steps_left / self.steps
        model.lr_schedule = lambda _: settings["learning_rate"] * left
        explore = settings["explore"] ** left * settings["final_explore"] ** (1 - left)
        if isinstance(model, sb3.SAC):
            model.ent_coef_tensor = torch.tensor(explore)
        elif self._off_policy:
            model.action_noise = _BatchNoise(explore, model.n_envs)
        else:
            model.policy.log_std.data.fill_(math.log(explore))


class _BatchNoise(VectorizedActionNoise):
    """Gaussian noise for all links in one draw; SB3's own loops over copies of one process."""

    def __init__(self, size: float, count: int) -> None:
        super().__init__(NormalActionNoise(np.zeros((count, 1)), np.full((count, 1), size)), 1)

    def __call__(self) -> Array:
        return self.base_noise()


def _keywords(algorithm: str) -> set[str]:
    return set(inspect.signature(getattr(sb3, algorithm)).parameters) - _SET_BY_US
