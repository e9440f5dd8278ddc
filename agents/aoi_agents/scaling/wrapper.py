"""Our presets' units for observations, actions and rewards, for any algorithm to use."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from aoi_agents.scaling.bandit import BanditScaling
from aoi_agents.scaling.base import Scaling, Step
from aoi_agents.scaling.stateful import StatefulScaling
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError
from aoi_gym.arrays import Array, Json
from aoi_gym.errors import number
from aoi_gym.tasks import as_problem

HEADROOM, ZERO_ACTION = 1.1, -0.6
MEASURED_STEPS = 4096


def measure(
    env: TrainingEnv,
    batch: Batch,
    budget: int,
    headroom: float = HEADROOM,
    zero_action: float = ZERO_ACTION,
) -> Scaling:
    """Spends a twentieth of the budget, or `MEASURED_STEPS` if that is less."""
    kind = BanditScaling if env.kind == "paper" else StatefulScaling
    number("headroom", headroom, above=0)
    number("rest", zero_action, least=-1, below=1)  # as the presets call it
    return kind.measure(env, batch, min(budget // 20, MEASURED_STEPS), headroom, zero_action)


def restored(fields: Json) -> Scaling:
    older_names = {"reach": "longest_wait", "rest": "zero_action"}  # of version 1's checkpoints
    fields = {older_names.get(name, name): value for name, value in fields.items()}
    return StatefulScaling(**fields) if "kind" in fields else BanditScaling(**fields)


def scaled_spaces(raw: gym.Space[Any]) -> tuple[gym.Space[Any], gym.Space[Any]]:
    return Box(-1e4, 1e4, raw.shape), Box(-1, 1, (1,))


class Scaled(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """One link in the units of our presets: standard observations, actions in [-1, 1], and rewards
    of about 1 with much of their noise taken out. The optimal policy stays the same.

    The units are measured when it is made. On a `TrainingEnv` that takes up to a twentieth of the
    steps that are left, so train for `env.steps_left` after that.
    """

    def __init__(self, env: gym.Env[Array, Array], scaling: Scaling | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        base = env.unwrapped
        if (env.observation_space, env.action_space) != (base.observation_space, base.action_space):
            raise InputError(
                "Scaled needs raw observations and waits; put other wrappers outside it"
            )
        if not isinstance(base, TrainingEnv):
            base = TrainingEnv(as_problem(env), 20 * MEASURED_STEPS)
            if base.state and base.observation_space != env.observation_space:
                raise InputError(
                    "on this link Scaled takes the usual memory; stack frames outside it"
                )
        budget = base.steps_left
        self._scaling = scaling or measure(base, base.batch(min(budget // 400 + 1, 16)), budget)
        self._penalty = base.penalty
        self.observation_space, self.action_space = scaled_spaces(env.observation_space)

    def observation(self, observation: Array) -> Array:
        return self._scaling.features(observation).astype(np.float32)

    def action(self, action: Array) -> Array:
        return self._scaling.waits(np.asarray(action, dtype=float))

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        self._seen, info = self.env.reset(seed=seed, options=options)
        return self.observation(self._seen), info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Json]:
        before, price = self._seen, self.env.get_wrapper_attr("price")
        actions = np.asarray(action, dtype=float).reshape(1).clip(-1, 1)
        self._seen, _, terminated, truncated, info = self.env.step(self.action(actions))
        step = Step(before[None].astype(float), actions, self._seen[None].astype(float), info)
        reward = self._scaling.rewards(self._penalty, step, price).item()
        return self.observation(self._seen), reward, terminated, truncated, info
