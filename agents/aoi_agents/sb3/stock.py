"""A Stable-Baselines3 algorithm as a learner."""

import inspect
import warnings
from typing import Any

import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from aoi_agents.kinds import kind_of
from aoi_agents.learner import Diverged, Learner
from aoi_agents.sb3.average_reward import APO, RVISAC
from aoi_agents.sb3.export import exported
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import Array, Json, check_integer

ALGORITHMS: dict[str, Any] = {
    **{name: getattr(sb3, name) for name in ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3")},
    "APO": APO,
    "RVI-SAC": RVISAC,
}
MAX_REPLAY = 10**8  # steps
MAX_BATCH = 10**6

_SET_BY_US = {"policy", "env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model"}
_SET_BY_THEM = {"args", "kwargs", "gamma", "rollout_buffer_class", "rollout_buffer_kwargs"}
_REPLAY = (
    "observations",
    "next_observations",
    "actions",
    "rewards",
    "dones",
    "timeouts",
    "incomes",
)

# The first optimiser loads a second's worth of torch, which is no part of any run's seconds.
torch.optim.Adam([torch.zeros(1, requires_grad=True)])


class Stock(Learner):
    """The algorithm as SB3 ships it, on one plain environment. Settings go to its constructor."""

    def prepare(self) -> None:
        self._algorithm = ALGORITHMS[self.settings["algorithm"]]
        self._off_policy = issubclass(self._algorithm, OffPolicyAlgorithm)
        self._model: Any = None
        self._is_resumed = False
        self._exploration: Any = None

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        return super().accepts(preset) | set(_defaults(ALGORITHMS[preset["algorithm"]]))

    def rehearse(self) -> None:
        self._model = self._start()
        self.learn(self.env.steps_used + 1)
        if self._off_policy and self._model.replay_buffer.size():
            self._model.train(1, self._model.batch_size)

    def learn(self, until: int) -> None:
        model = self._model = self._model or self._start()
        rollout = model.n_envs * (model.train_freq.frequency if self._off_policy else model.n_steps)
        while self.env.steps_used < until and self.env.steps_left >= rollout:
            self._before_rollout()
            try:
                self._roll_out(rollout)
            except ValueError as error:  # from torch's distributions, or from the environment
                if "NaN" in str(error) or "found invalid values" in str(error):
                    raise self._diverged() from None
                raise
        if not all(weights.isfinite().all() for weights in model.policy.parameters()):
            raise self._diverged()

    def policy(self) -> Policy:
        probe = kind_of(self.env.kind).scaling.probe(self.env)
        return exported(self._model.policy, self._network, self._predict, self.env, probe)

    def state(self) -> Json:
        model = self._model
        state = {"parameters": model.get_parameters(), "timesteps": model.num_timesteps}
        if getattr(model, "log_ent_coef", None) is not None:
            state["log_ent_coef"] = model.log_ent_coef.item()
        if hasattr(model, "means"):
            state["means"] = dict(model.means)
        if self._off_policy:
            buffer = model.replay_buffer
            names = (name for name in _REPLAY if hasattr(buffer, name))
            state["replay"] = {name: getattr(buffer, name)[: buffer.size()] for name in names}
            state["cursor"] = (buffer.pos, buffer.full)
        return state

    def restore(self, state: Json) -> None:
        self._is_resumed = True
        model = self._model = self._start()
        model.set_parameters(state["parameters"])
        model.num_timesteps = state["timesteps"]
        if "log_ent_coef" in state:
            model.log_ent_coef.data.fill_(state["log_ent_coef"])
        if "means" in state:
            model.means.update(state["means"])
        if self._off_policy:
            for name, rows in state["replay"].items():
                getattr(model.replay_buffer, name)[: len(rows)] = rows
            model.replay_buffer.pos, model.replay_buffer.full = state["cursor"]

    def _start(self) -> Any:
        return self._construct(self.env, 1, {})

    def _roll_out(self, steps: int) -> None:
        model = self._model
        if isinstance(model, sb3.DQN):  # whose own schedule would start again with every call
            progress = self.env.steps_left / self.steps
            self._exploration = self._exploration or model.exploration_schedule
            model.exploration_schedule = lambda _: self._exploration(progress)
        model.learn(steps, reset_num_timesteps=False, log_interval=None)

    def _before_rollout(self) -> None:
        """Stock settings stay as they are."""

    def _predict(self, observations: Array) -> Array:
        return self._model.predict(observations.astype(np.float32), deterministic=True)[0]

    def _network(self, layers: list[Json]) -> Policy:
        scaling = kind_of(self.env.kind).scaling
        return scaling.unscaled_network(self.env, layers, self._model.policy.squash_output)

    def _diverged(self) -> Diverged:
        return Diverged(
            f"{self.settings['algorithm']} diverged after {self.env.steps_used:,} steps: its "
            "weights or actions are no longer finite; try a lower learning_rate"
        )

    def _construct(self, env: Any, lanes: int, overrides: Json) -> Any:
        name, defaults = self.settings["algorithm"], _defaults(self._algorithm)
        keywords = {key: v for key, v in self.settings.items() if key in defaults} | overrides
        keywords |= self._within_budget(defaults | keywords, lanes)
        # After a resume the same seed would replay the same exploration.
        seed = np.random.SeedSequence([self.seed, self.env.steps_used]).generate_state(1)[0]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "You have specified a mini-batch size")
                model = self._algorithm("MlpPolicy", env, seed=int(seed), device="cpu", **keywords)
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"{name} rejects its settings: {error}") from None
        model.set_logger(Logger(None, []))
        return model

    def _within_budget(self, values: Json, lanes: int) -> Json:
        """Changes that let the run learn within its budget. What the user gave is never changed."""
        batch = check_integer("batch_size", values.get("batch_size", 1), at_most=MAX_BATCH)
        if self._off_policy:
            if "learning_starts" in self.given and values["learning_starts"] >= self.steps:
                raise self._too_large("learning_starts", f"the budget of {self.steps:,} steps")
            # Room for more steps than will be taken changes nothing but the memory.
            size = min(check_integer("buffer_size", values["buffer_size"]), self.steps)
            return {"buffer_size": check_integer("buffer_size", size, at_most=MAX_REPLAY)}
        length, room = check_integer("n_steps", values["n_steps"]), self.env.steps_left // lanes
        if length > room and not self._is_resumed:
            if key := next((key for key in ("n_steps", "n_envs") if key in self.given), None):
                raise self._too_large(key, f"a rollout within the budget of {self.steps:,} steps")
            length = max(room, 2)
            warnings.warn(f"n_steps is cut to {length}, to fit the budget", stacklevel=2)
        if "batch_size" in self.given and batch > length * lanes:
            raise self._too_large("batch_size", f"a rollout of {length * lanes:,} steps")
        return {"n_steps": length}

    def _too_large(self, key: str, limit: str) -> InputError:
        return InputError(f"{key}={self.settings[key]} is too large for {limit}")


def _defaults(algorithm: Any) -> Json:
    """The keywords that a user may set, with their default values."""
    own = {key: one.default for key, one in inspect.signature(algorithm).parameters.items()}
    if "kwargs" in own:  # one of ours, which passes the rest on
        inherited = _defaults(algorithm.__base__) | own
        return {key: value for key, value in inherited.items() if key not in _SET_BY_THEM}
    return {key: value for key, value in own.items() if key not in _SET_BY_US}
