"""A Stable-Baselines3 algorithm on many scaled links, with its step size and noise annealed."""

import math
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from torch.distributions import Distribution

from aoi_agents.sb3.export import ACTIVATIONS
from aoi_agents.sb3.replay import RepricingBuffer
from aoi_agents.sb3.stock import ALGORITHMS, Stock
from aoi_agents.sb3.vec_env import LinksVecEnv
from aoi_agents.scaling import wrapper as scaling
from aoi_gym import InputError
from aoi_gym.arrays import Array, Json
from aoi_gym.errors import lookup, number, whole
from aoi_gym.waiting.policies import Network

TUNED_BUDGET = 100_000
MAX_WEIGHTS = 4_500_000  # so that the stored policy is within its own limit


class Tuned(Stock):
    _scaling: scaling.Scaling
    _resumed_links: int | None = None

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        """Not those that would have no effect, since `explore` sets the noise."""
        algorithm = ALGORITHMS[preset["algorithm"]]
        ours = {"action_noise", "replay_buffer_class", "replay_buffer_kwargs"}
        ours |= {"ent_coef", "target_entropy", "optimize_memory_usage"}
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
        return super().state() | {"shaping": asdict(self._scaling)}

    def restore(self, state: Json) -> None:
        self._scaling = scaling.restored(state["shaping"])
        if "replay" in state:
            self._resumed_links = state["replay"]["actions"].shape[1]
        super().restore(state)

    def _predict(self, observations: Array) -> Array:
        return self._scaling.waits(super()._predict(self._scaling.features(observations)))

    def _network(self, layers: list[Json]) -> Network:
        return self._scaling.network(layers, self.env.state)

    def _start(self) -> Any:
        env, settings = self.env, self.settings
        for key in ("learning_rate", "explore", "final_explore"):
            number(key, settings[key], above=0)
        count = self._resumed_links or self._links()
        batch = env.batch(count)
        if not self._is_resumed:
            self._scaling = scaling.measure(
                env, batch, self.steps, settings["headroom"], settings["rest"]
            )
            # The pull out of the band of no wait also blurs its edge, which a long run can resolve.
            self._scaling = replace(self._scaling, pull=self._scaling.pull / self._surplus() ** 3)
        links = LinksVecEnv(env, batch, self._scaling, priced=not self._off_policy)
        overrides: Json = {"policy_kwargs": self._policy_keywords()}
        if self._off_policy:
            overrides |= {
                "learning_starts": self.fitted("learning_starts", self.steps // 10),
                "replay_buffer_class": RepricingBuffer,
                "replay_buffer_kwargs": {"links": links},
            }
            if issubclass(self._algorithm, sb3.SAC):
                overrides["ent_coef"] = settings["explore"]
        elif "batch_size" in settings and "batch_size" not in self.given:
            rollout = count * whole("n_steps", settings["n_steps"])
            parts = max(rollout // (settings["batch_size"] * self._surplus()), 1)
            overrides["batch_size"] = rollout // math.gcd(rollout, parts)
        model = self._construct(links, count, overrides)
        # These networks have no dropout or batch norm, and switching modes takes a tenth of a run.
        model.policy.set_training_mode = lambda mode: None
        # A fused optimiser is quickest, but rounds differently from released results.
        is_released = env.kind == "paper" and not hasattr(model, "means")
        for part in model.policy.modules():
            for group in getattr(getattr(part, "optimizer", None), "param_groups", []):
                group["foreach" if is_released else "fused"] = True
        if not self._off_policy:
            model.policy.log_std.requires_grad_(False)
            model.policy.action_net.bias.data.fill_(settings["start"])
        return model

    def _links(self) -> int:
        """A small budget gets fewer links, and so still gets many updates."""
        count = self.fitted("n_envs", math.isqrt(self.steps // 24) or 1) * self._surplus()
        if "n_envs" in self.given and 2 * count > self.steps:
            raise self._too_large("n_envs", f"the budget of {self.steps:,} steps")
        return count

    def _surplus(self) -> int:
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
            widths = [whole("a layer of net_arch", width) for width in settings["net_arch"]]
            if sum(a * b for a, b in pairwise([1, *widths])) > MAX_WEIGHTS:
                raise InputError(f"net_arch is past the limit of {MAX_WEIGHTS:,} weights")
        activation = lookup("activation", settings["activation"], ACTIVATIONS)
        return {"net_arch": settings["net_arch"], "activation_fn": activation} | own

    def _before_rollout(self) -> None:
        model, settings = self._model, self.settings
        left = self.env.steps_left / self.steps
        model.lr_schedule = lambda _: settings["learning_rate"] * left
        final = settings["final_explore"] / (
            1 if "final_explore" in self.given else self._surplus()
        )
        explore = settings["explore"] ** left * final ** (1 - left)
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
