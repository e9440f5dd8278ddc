"""A Stable-Baselines3 algorithm as the presets run it.

It trains on many scaled environments at once. Its learning rate falls linearly to zero, and its
exploration falls geometrically from the setting `explore` to `final_explore`. That quantity is the
entropy coefficient of SAC and of a discrete actor, the epsilon of DQN, and otherwise the standard
deviation of the action noise. `scaling/` describes how the environments are scaled.
"""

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

from aoi_agents.learner import geometric_schedule
from aoi_agents.sb3.edges import keep_in_range, keep_logits_close
from aoi_agents.sb3.export import ACTIVATIONS
from aoi_agents.sb3.replay import RepricingBuffer
from aoi_agents.sb3.stock import ALGORITHMS, StockLearner
from aoi_agents.sb3.vec_env import BatchVecEnv
from aoi_agents.scaling.base import Scaling
from aoi_agents.scaling.units import measure_scaling, restore_scaling
from aoi_agents.scaling.waiting import WaitScaling
from aoi_agents.training_env import Batch
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import Array, Json, check_integer, check_number, look_up

MAX_WEIGHTS = 4_500_000  # With more, the policy's file would be too large.

# These adapt a preset to other budgets than the one that it was tuned and published on.
_TUNED_BUDGET = 100_000
_MAX_BUDGET_FACTOR = 30
_SMALL_BUDGET_DIVISOR = 24  # However small the budget, sqrt(budget / 24) environments are allowed.

# These keywords would have no effect, since the learner sets the exploration and the buffer itself.
_OVERRIDDEN = {
    *("action_noise", "ent_coef", "target_entropy"),
    *("exploration_fraction", "exploration_initial_eps", "exploration_final_eps"),
    *("replay_buffer_class", "replay_buffer_kwargs", "optimize_memory_usage"),
}


class TunedLearner(StockLearner):
    """The learner of `ppo`, `sac` and the other presets of Stable-Baselines3's algorithms.

    The settings come from `presets.toml`. The learner adapts some to the budget, but never those
    that the user gave, whose keys are in `given`. These settings are not Stable-Baselines3's:

    - `min_updates`: `n_envs` is lowered so that the budget lasts for this many steps of the VecEnv.
    - `squashed_edge`, `logit_edge`: The size beyond which an actor's outputs are pulled back, for
      an actor that applies tanh and for a discrete one. See `edges.py`.
    - `start`: The mean action of an untrained on-policy actor whose actions are continuous.
    - `priority_noise`: A constant noise for such an actor, in place of the falling one. The presets
      have it for scheduling, where a continuous action gives each source a priority.
    """

    _scaling: Scaling
    _resumed_env_count: int | None = None

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        keys = super().accepts(preset) - _OVERRIDDEN
        if issubclass(ALGORITHMS[preset["algorithm"]], OffPolicyAlgorithm):
            keys.discard("n_steps")  # A `RepricingBuffer` has no n-step returns.
        return keys

    def learn(self, until: int) -> None:
        """Train without torch's slow checks of each distribution's arguments."""
        was_validating = Distribution._validate_args
        Distribution.set_default_validate_args(False)
        try:
            super().learn(until)
        finally:
            Distribution.set_default_validate_args(was_validating)

    def state(self) -> Json:
        # Checkpoints store the scaling under the key "shaping", which was its earlier name.
        return super().state() | {"shaping": self._scaling.to_fields()}

    def restore(self, state: Json) -> None:
        self._scaling = restore_scaling(self.env, state["shaping"])
        if "replay" in state:  # The stored buffer has a column for each environment.
            self._resumed_env_count = state["replay"]["actions"].shape[1]
        super().restore(state)

    def _predict(self, observations: Array) -> Array:
        return self._scaling.raw_actions(super()._predict(self._scaling.features(observations)))

    def _network(self, layers: list[Json]) -> Policy:
        return self._scaling.network(self.env, layers)

    @torch.no_grad()
    def _greedy_actions(self, features: Array) -> Array:
        inputs = torch.as_tensor(features, dtype=torch.float32)
        return self._model.policy._predict(inputs, deterministic=True).numpy()

    def _build_model(self) -> Any:
        settings = self.settings
        for key in ("learning_rate", "explore", "final_explore", "squashed_edge"):
            check_number(key, settings[key], above=0)
        logit_edge = check_number("logit_edge", settings["logit_edge"], at_least=0)
        batch = self.env.batch(self._resumed_env_count or self._choose_env_count())
        if not self._is_resumed:
            self._scaling = self._measure_scaling(batch)
        # A reward has a term for the price of time, which is learned as the run goes on. An
        # off-policy algorithm stores rewards without it, and its buffer adds the current one.
        envs = BatchVecEnv(self.env, batch, self._scaling, priced=not self._is_off_policy)

        keywords: Json = {"policy_kwargs": self._policy_keywords()}
        if self._is_off_policy:
            keywords |= self._off_policy_keywords(envs)
        else:
            envs.greedy_policy = self._greedy_actions
            keywords |= self._on_policy_keywords(batch.count)
        model = self._construct(envs, batch.count, keywords)

        for module in model.policy.modules():
            for group in getattr(getattr(module, "optimizer", None), "param_groups", []):
                group["fused"] = True  # This speeds up Adam, and RMSprop ignores it.
        if isinstance(model.action_space, Box):
            keep_in_range(model.policy, settings["squashed_edge"])
        elif logit_edge and not self._is_off_policy:
            keep_logits_close(model.policy, logit_edge)
        if hasattr(model.policy, "log_std"):
            model.policy.log_std.requires_grad_(False)  # The schedule sets it.
            model.policy.action_net.bias.data.fill_(settings.get("start", 0.0))
        return model

    def _choose_env_count(self) -> int:
        """Use fewer environments on a small budget, so that there are still many updates."""
        min_updates = check_integer("min_updates", self.settings["min_updates"])
        cap = max(math.isqrt(self.steps // _SMALL_BUDGET_DIVISOR), self.steps // min_updates, 1)
        count = self.capped_setting("n_envs", cap) * self._budget_factor()
        if "n_envs" in self.given and 2 * count > self.steps:
            raise self._too_large_error("n_envs", f"the budget of {self.steps:,} steps")
        return count

    def _budget_factor(self) -> int:
        """Return the factor by which an on-policy run grows its `n_envs` and its minibatches.

        More updates of the same size would leave the policy just as noisy, so their size grows with
        the square root of the budget. The final exploration shrinks by the same factor.
        """
        if self._is_off_policy or "n_envs" in self.given:
            return 1
        return min(math.isqrt(self.steps // _TUNED_BUDGET) or 1, _MAX_BUDGET_FACTOR)

    def _measure_scaling(self, batch: Batch) -> Scaling:
        scaling = measure_scaling(self.env, batch, self.steps, self.settings)
        if isinstance(scaling, WaitScaling) and "pull" not in self.given:
            # `pull` weighs a cost that keeps actions from drifting far into the range that means no
            # wait. It lengthens the shortest waits a little, which only a long run is accurate
            # enough to notice, so it fades quickly as the budget grows.
            return replace(scaling, pull=scaling.pull / self._budget_factor() ** 3)
        return scaling

    def _policy_keywords(self) -> Json:
        net_arch, given = self.settings["net_arch"], self.settings.get("policy_kwargs") or {}
        if "log_std_init" in given or ("net_arch" in given and "net_arch" in self.given):
            raise InputError("set net_arch and explore themselves, not through policy_kwargs")
        activation = look_up("activation", self.settings["activation"], ACTIVATIONS)
        keywords = {"net_arch": net_arch, "activation_fn": activation} | given
        _check_actor_size(keywords["net_arch"])
        return keywords

    def _off_policy_keywords(self, envs: BatchVecEnv) -> Json:
        keywords = {
            "learning_starts": self.capped_setting("learning_starts", self.steps // 10, at_least=0),
            "replay_buffer_class": RepricingBuffer,
            "replay_buffer_kwargs": {"envs": envs, "greedy_policy": self._greedy_actions},
        }
        if issubclass(self._algorithm, sb3.SAC):
            keywords["ent_coef"] = self.settings["explore"]
        return keywords

    def _on_policy_keywords(self, n_envs: int) -> Json:
        """Raise a preset's minibatch size, so that a rollout leaves no small one at its end."""
        if "batch_size" not in self.settings or "batch_size" in self.given:
            return {}
        rollout = n_envs * check_integer("n_steps", self.settings["n_steps"])
        minibatches = max(rollout // (self.settings["batch_size"] * self._budget_factor()), 1)
        return {"batch_size": math.ceil(rollout / minibatches)}

    def _update_schedules(self) -> None:
        """Set the learning rate, and whichever quantity makes this algorithm explore."""
        model, settings, remaining = self._model, self.settings, self.progress_remaining
        model.lr_schedule = lambda _: settings["learning_rate"] * remaining
        final_explore = settings["final_explore"]
        if "final_explore" not in self.given:
            final_explore /= self._budget_factor()
        explore = geometric_schedule(settings["explore"], final_explore, remaining)
        if isinstance(model, sb3.SAC):
            model.ent_coef_tensor = torch.tensor(explore)
        elif isinstance(model, sb3.DQN):
            self._epsilon_schedule = lambda _: explore  # `_learn_one_rollout` gives it to DQN.
        elif self._is_off_policy:
            model.action_noise = _BatchNoise(explore, (model.n_envs, *model.action_space.shape))
        elif isinstance(model.action_space, Box):
            model.policy.log_std.data.fill_(math.log(settings.get("priority_noise", explore)))
        else:
            model.ent_coef = explore


def _check_actor_size(net_arch: Any) -> None:
    """Refuse an actor whose hidden layers have too many weights. The critic is never stored."""
    layers = net_arch.get("pi") if isinstance(net_arch, dict) else net_arch
    if isinstance(layers, list | tuple):
        widths = [check_integer("a layer of net_arch", width) for width in layers]
        if sum(inputs * outputs for inputs, outputs in pairwise([1, *widths])) > MAX_WEIGHTS:
            raise InputError(f"net_arch is past the limit of {MAX_WEIGHTS:,} weights")


class _BatchNoise(VectorizedActionNoise):
    """Gaussian noise that is drawn for all environments at once, and not in a loop over them.

    It cannot be reset for a single environment, so it needs a VecEnv whose episodes never end.
    """

    def __init__(self, deviation: float, shape: tuple[int, ...]) -> None:
        super().__init__(NormalActionNoise(np.zeros(shape), np.full(shape, deviation)), 1)

    def __call__(self) -> Array:
        return self.base_noise()
