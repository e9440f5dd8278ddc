"""A Stable-Baselines3 algorithm as a `Learner`, with the library's own defaults."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from aoi_agents.learner import Diverged, Learner
from aoi_agents.sb3.average_reward import APO, RVISAC
from aoi_agents.sb3.export import export_layers
from aoi_agents.scaling.units import scaling_class
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import Array, Json, check_integer

ALGORITHMS: dict[str, Any] = {
    **{name: getattr(sb3, name) for name in ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3")},
    "APO": APO,
    "RVI-SAC": RVISAC,
}
MAX_BUFFER_SIZE = 10**8
MAX_BATCH_SIZE = 10**6

# A user may not give these keywords. The learner fixes the first set, APO and RVI-SAC the second.
_RESERVED = {"policy", "env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model"}
_RESERVED_BY_SUBCLASS = {"args", "kwargs", "gamma", "rollout_buffer_class", "rollout_buffer_kwargs"}
_BUFFER_ARRAYS = (
    "observations",
    "next_observations",
    "actions",
    "rewards",
    "dones",
    "timeouts",
    "incomes",
)

# Creating the first optimiser imports more of torch, which must not count as a run's training time.
torch.optim.Adam([torch.zeros(1, requires_grad=True)])


class StockLearner(Learner):
    """A learner that runs the algorithm named by the setting `algorithm` on one raw environment.

    The other settings are passed to the algorithm's constructor.
    """

    def prepare(self) -> None:
        self._algorithm = ALGORITHMS[self.settings["algorithm"]]
        self._is_off_policy = issubclass(self._algorithm, OffPolicyAlgorithm)
        # The model is built later, because `TunedLearner` spends steps of the budget to build it.
        self._model: Any = None
        self._is_resumed = False
        self._epsilon_schedule: Callable[[float], float] | None = None  # Only DQN has one.

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        return super().accepts(preset) | set(_keyword_defaults(ALGORITHMS[preset["algorithm"]]))

    def try_settings(self) -> None:
        """Collect one rollout, and make one update even if learning would not have started yet."""
        self._model = self._build_model()
        self.learn(self.env.steps_used + 1)
        if self._is_off_policy and self._model.replay_buffer.size():
            self._model.train(1, self._model.batch_size)

    def learn(self, until: int) -> None:
        model = self._model = self._model or self._build_model()
        steps_per_env = model.train_freq.frequency if self._is_off_policy else model.n_steps
        rollout_steps = model.n_envs * steps_per_env
        while self.env.steps_used < until and self.env.steps_left >= rollout_steps:
            self._update_schedules()
            try:
                self._learn_one_rollout(rollout_steps)
            except ValueError as error:  # Both torch and the environment raise this for NaN.
                if "NaN" in str(error) or "found invalid values" in str(error):
                    raise self._diverged_error() from None
                raise
        if not all(weights.isfinite().all() for weights in model.policy.parameters()):
            raise self._diverged_error()

    def policy(self) -> Policy:
        """Export the actor as plain layers, or if they would act differently, use the model."""
        layers = export_layers(self._model.policy)
        if layers is None:
            return self._predict
        network, env = self._network(layers), self.env
        observations = scaling_class(env).example_observations(env)
        exported, original = (
            env.decide(policy(observations), len(observations)).astype(float)
            for policy in (network, self._predict)
        )
        rounding = 1e-4 * env.known.get("max_wait", 1)
        agree = np.allclose(exported, original, rtol=1e-3, atol=rounding)
        return network if agree else self._predict

    def state(self) -> Json:
        model = self._model
        state = {"parameters": model.get_parameters(), "timesteps": model.num_timesteps}
        if getattr(model, "log_ent_coef", None) is not None:
            state["log_ent_coef"] = model.log_ent_coef.item()
        if hasattr(model, "means"):
            state["means"] = dict(model.means)
        if self._is_off_policy:
            buffer = model.replay_buffer
            names = (name for name in _BUFFER_ARRAYS if hasattr(buffer, name))
            state["replay"] = {name: getattr(buffer, name)[: buffer.size()] for name in names}
            state["cursor"] = (buffer.pos, buffer.full)
        return state

    def restore(self, state: Json) -> None:
        self._is_resumed = True
        model = self._model = self._build_model()
        model.set_parameters(state["parameters"])
        model.num_timesteps = state["timesteps"]
        if "log_ent_coef" in state:
            model.log_ent_coef.data.fill_(state["log_ent_coef"])
        if "means" in state:
            model.means.update(state["means"])
        if self._is_off_policy:
            for name, rows in state["replay"].items():
                getattr(model.replay_buffer, name)[: len(rows)] = rows
            model.replay_buffer.pos, model.replay_buffer.full = state["cursor"]

    def _build_model(self) -> Any:
        return self._construct(self.env, 1, {})

    def _update_schedules(self) -> None:
        """Change any hyperparameters before a rollout. A stock agent changes none."""

    def _predict(self, observations: Array) -> Array:
        return self._model.predict(observations.astype(np.float32), deterministic=True)[0]

    def _network(self, layers: list[Json]) -> Policy:
        is_squashed = self._model.policy.squash_output
        return scaling_class(self.env).unscaled_network(self.env, layers, is_squashed)

    def _learn_one_rollout(self, steps: int) -> None:
        model = self._model
        if isinstance(model, sb3.DQN):
            # DQN measures its progress within one call of `learn`, and not over the whole budget.
            self._epsilon_schedule = self._epsilon_schedule or model.exploration_schedule
            epsilon = self._epsilon_schedule(self.progress_remaining)
            model.exploration_schedule = lambda _: epsilon
        model.learn(steps, reset_num_timesteps=False, log_interval=None)

    def _construct(self, env: Any, n_envs: int, extra_keywords: Json) -> Any:
        """Call the algorithm's constructor with those of the settings that it takes."""
        defaults = _keyword_defaults(self._algorithm)
        keywords = {key: value for key, value in self.settings.items() if key in defaults}
        keywords |= extra_keywords
        keywords |= self._fit_to_budget(defaults | keywords, n_envs)
        # The seed depends on the steps used, or a resumed run would repeat its exploration.
        seed = np.random.SeedSequence([self.seed, self.env.steps_used]).generate_state(1)[0]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "You have specified a mini-batch size")
                model = self._algorithm("MlpPolicy", env, seed=int(seed), device="cpu", **keywords)
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.settings['algorithm']} rejects its settings: {error}"
            ) from None
        model.set_logger(Logger(None, []))
        return model

    def _fit_to_budget(self, keywords: Json, n_envs: int) -> Json:
        """Return the keywords that must shrink to fit the budget, or refuse the user's values."""
        budget = f"the budget of {self.steps:,} steps"
        batch_size = keywords.get("batch_size", 1)  # A2C has none.
        batch_size = check_integer("batch_size", batch_size, at_most=MAX_BATCH_SIZE)
        if self._is_off_policy:
            if "learning_starts" in self.given and keywords["learning_starts"] >= self.steps:
                raise self._too_large_error("learning_starts", budget)
            # A buffer that is larger than the budget would only waste memory.
            size = min(check_integer("buffer_size", keywords["buffer_size"]), self.steps)
            return {"buffer_size": check_integer("buffer_size", size, at_most=MAX_BUFFER_SIZE)}

        n_steps = check_integer("n_steps", keywords["n_steps"])
        steps_per_env = self.env.steps_left // n_envs
        if n_steps > steps_per_env and not self._is_resumed:
            for key in ("n_steps", "n_envs"):
                if key in self.given:
                    raise self._too_large_error(key, f"a rollout within {budget}")
            n_steps = max(steps_per_env, 2)
            warnings.warn(f"n_steps is cut to {n_steps}, to fit the budget", stacklevel=2)
        if "batch_size" in self.given and batch_size > n_steps * n_envs:
            raise self._too_large_error("batch_size", f"a rollout of {n_steps * n_envs:,} steps")
        return {"n_steps": n_steps}

    def _too_large_error(self, key: str, limit: str) -> InputError:
        return InputError(f"{key}={self.settings[key]} is too large for {limit}")

    def _diverged_error(self) -> Diverged:
        return Diverged(
            f"{self.settings['algorithm']} diverged after {self.env.steps_used:,} steps: its "
            "weights or actions are no longer finite; try a lower learning_rate"
        )


def _keyword_defaults(algorithm: Any) -> Json:
    """Return the keywords of an algorithm that a user may set, with their default values."""
    parameters = inspect.signature(algorithm).parameters
    defaults = {key: parameter.default for key, parameter in parameters.items()}
    if "kwargs" in defaults:  # APO and RVI-SAC pass the other keywords on to their base classes.
        defaults = _keyword_defaults(algorithm.__base__) | defaults
        return {key: value for key, value in defaults.items() if key not in _RESERVED_BY_SUBCLASS}
    return {key: value for key, value in defaults.items() if key not in _RESERVED}
