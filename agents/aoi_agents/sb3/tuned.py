"""A Stable-Baselines3 algorithm on many scaled environments, with annealed step size and noise."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from torch.distributions import Distribution

from aoi_agents.sb3.edges import keep_in_range
from aoi_agents.sb3.export import ACTIVATIONS
from aoi_agents.sb3.replay import RepricingBuffer
from aoi_agents.sb3.stock import ALGORITHMS, Stock
from aoi_agents.sb3.vec_env import BatchVecEnv
from aoi_agents.scaling import wrapper as scaling
from aoi_agents.scaling.base import Scaling
from aoi_agents.scaling.waiting import WaitScaling
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import Array, Json, check_integer, check_number, look_up

TUNED_BUDGET = 100_000
_LEAST_UPDATES = 780  # that the most environments leave of that budget
MAX_WEIGHTS = 4_500_000  # so that the stored policy is within its own limit


class Tuned(Stock):
    _scaling: Scaling
    _resumed_lanes: int | None = None

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        """Not those that would have no effect, since `explore` sets the noise."""
        algorithm = ALGORITHMS[preset["algorithm"]]
        ours = {"action_noise", "replay_buffer_class", "replay_buffer_kwargs"}
        ours |= {"ent_coef", "target_entropy", "optimize_memory_usage"}
        ours |= {"exploration_fraction", "exploration_initial_eps", "exploration_final_eps"}
        if issubclass(algorithm, OffPolicyAlgorithm):
            ours.add("n_steps")
        return super().accepts(preset) - ours

    def learn(self, until: int) -> None:
        """Torch's checks of each distribution's arguments are left out, for speed."""
        was_checked = Distribution._validate_args
        Distribution.set_default_validate_args(False)
        try:
            super().learn(until)
        finally:
            Distribution.set_default_validate_args(was_checked)

    def state(self) -> Json:
        return super().state() | {"shaping": dict(vars(self._scaling))}

    def restore(self, state: Json) -> None:
        self._scaling = scaling.restored(self.env, state["shaping"])
        if "replay" in state:
            self._resumed_lanes = state["replay"]["actions"].shape[1]
        super().restore(state)

    def _predict(self, observations: Array) -> Array:
        return self._scaling.raw_actions(super()._predict(self._scaling.features(observations)))

    @torch.no_grad()
    def _intent(self, features: Array) -> Array:
        seen = torch.as_tensor(features, dtype=torch.float32)
        return self._model.policy._predict(seen, deterministic=True).numpy()

    def _network(self, layers: list[Json]) -> Policy:
        return self._scaling.network(self.env, layers)

    def _start(self) -> Any:
        env, settings = self.env, self.settings
        for key in ("learning_rate", "explore", "final_explore"):
            check_number(key, settings[key], above=0)
        count = self._resumed_lanes or self._lanes()
        batch = env.batch(count)
        if not self._is_resumed:
            self._scaling = scaling.measure(env, batch, self.steps, settings)
        if not self._is_resumed and isinstance(self._scaling, WaitScaling):
            # The pull out of the band of no wait also blurs its edge, which a long run can resolve.
            self._scaling = replace(
                self._scaling, pull=self._scaling.pull / self._budget_factor() ** 3
            )
        envs = BatchVecEnv(env, batch, self._scaling, priced=not self._off_policy)
        overrides: Json = {"policy_kwargs": self._policy_keywords()}
        if self._off_policy:
            overrides |= {
                "learning_starts": self.fitted("learning_starts", self.steps // 10),
                "replay_buffer_class": RepricingBuffer,
                "replay_buffer_kwargs": {"envs": envs, "intent": self._intent},
            }
            if issubclass(self._algorithm, sb3.SAC):
                overrides["ent_coef"] = settings["explore"]
        else:
            envs.intent = self._intent
            if "batch_size" in settings and "batch_size" not in self.given:
                rollout = count * check_integer("n_steps", settings["n_steps"])
                parts = max(rollout // (settings["batch_size"] * self._budget_factor()), 1)
                overrides["batch_size"] = rollout // math.gcd(rollout, parts)
        model = self._construct(envs, count, overrides)
        for part in model.policy.modules():
            for group in getattr(getattr(part, "optimizer", None), "param_groups", []):
                group["fused"] = True  # the quickest of torch's ways
        if isinstance(model.action_space, Box):
            keep_in_range(model.policy)
        if hasattr(model.policy, "log_std"):
            model.policy.log_std.requires_grad_(False)
            model.policy.action_net.bias.data.fill_(settings.get("start", 0.0))
        return model

    def _lanes(self) -> int:
        """A small budget gets fewer environments, and so still gets many updates."""
        most = max(math.isqrt(self.steps // 24), self.steps // _LEAST_UPDATES, 1)
        count = self.fitted("n_envs", most) * self._budget_factor()
        if "n_envs" in self.given and 2 * count > self.steps:
            raise self._too_large("n_envs", f"the budget of {self.steps:,} steps")
        return count

    def _budget_factor(self) -> int:
        """How many times larger a large budget makes an on-policy update, and finer its last noise.

        Many more updates of the same size would only wander further on the same noise.
        """
        if self._off_policy or "n_envs" in self.given:
            return 1
        return min(math.isqrt(self.steps // TUNED_BUDGET) or 1, 30)

    def _policy_keywords(self) -> Json:
        settings, own = self.settings, self.settings.get("policy_kwargs") or {}
        if "log_std_init" in own or ("net_arch" in own and "net_arch" in self.given):
            raise InputError("set net_arch and explore themselves, not through policy_kwargs")
        if isinstance(settings["net_arch"], list):
            widths = [check_integer("a layer of net_arch", width) for width in settings["net_arch"]]
            if sum(a * b for a, b in pairwise([1, *widths])) > MAX_WEIGHTS:
                raise InputError(f"net_arch is past the limit of {MAX_WEIGHTS:,} weights")
        activation = look_up("activation", settings["activation"], ACTIVATIONS)
        return {"net_arch": settings["net_arch"], "activation_fn": activation} | own

    def _before_rollout(self) -> None:
        model, settings = self._model, self.settings
        left = self.env.steps_left / self.steps
        model.lr_schedule = lambda _: settings["learning_rate"] * left
        final = settings["final_explore"] / (
            1 if "final_explore" in self.given else self._budget_factor()
        )
        explore = settings["explore"] ** left * final ** (1 - left)
        if isinstance(model, sb3.SAC):
            model.ent_coef_tensor = torch.tensor(explore)
        elif isinstance(model, sb3.DQN):
            self._exploration = lambda _: explore
        elif self._off_policy:
            model.action_noise = _BatchNoise(explore, (model.n_envs, *model.action_space.shape))
        elif isinstance(model.action_space, Box):
            model.policy.log_std.data.fill_(math.log(settings.get("priority_noise", explore)))
        else:
            model.ent_coef = explore


class _BatchNoise(VectorizedActionNoise):
    """Gaussian noise for all environments in one draw, where SB3's own loops over them."""

    def __init__(self, size: float, shape: tuple[int, ...]) -> None:
        super().__init__(NormalActionNoise(np.zeros(shape), np.full(shape, size)), 1)

    def __call__(self) -> Array:
        return self.base_noise()
