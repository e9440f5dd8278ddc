"""The scaling as a Gymnasium wrapper, and how any scaling is measured and restored."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_agents.kinds import kind_of
from aoi_agents.scaling.base import Scaling, Step
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import Array, Json, resolve_problem

MEASURED_STEPS = 4096


def measure(env: TrainingEnv, batch: Batch, budget: int, settings: Json) -> Scaling:
    """Spends a twentieth of the budget, or `MEASURED_STEPS` if that is less."""
    return kind_of(env.kind).scaling.measure(
        env, batch, min(budget // 20, MEASURED_STEPS), settings
    )


def restored(env: TrainingEnv, fields: Json) -> Scaling:
    older_names = {"reach": "longest_wait", "rest": "zero_action"}  # of version 1's checkpoints
    kept = {older_names.get(name, name): v for name, v in fields.items() if name != "kind"}
    return kind_of(env.kind).scaling(**kept)


class Scaled(gym.Wrapper[Array, Any, Array, Any], gym.utils.RecordConstructorArgs):
    """One environment in the units of our presets, whose optimal policy stays the same.

    Observations are standardised, and rewards are about 1 in size. A wait becomes an action in
    [-1, 1], and much of the reward's noise is taken out. A scheduler keeps its actions, or with
    `priorities` gets a Box of them.

    The units are measured when it is made. On a `TrainingEnv` that takes up to a twentieth of the
    steps that are left, so train for `env.steps_left` after that.
    """

    def __init__(
        self, env: gym.Env[Array, Any], scaling: Scaling | None = None, *, priorities: bool = False
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, priorities=priorities)
        super().__init__(env)
        base = env.unwrapped
        if (env.observation_space, env.action_space) != (base.observation_space, base.action_space):
            raise InputError(
                "Scaled needs raw observations and actions; put other wrappers outside it"
            )
        if not isinstance(base, TrainingEnv):
            priorities = priorities or env.get_wrapper_attr("config").priorities
            base = TrainingEnv(resolve_problem(env), 20 * MEASURED_STEPS)
            if getattr(base, "state", ()) and base.memory != env.get_wrapper_attr("memory"):
                raise InputError(
                    "on this link Scaled takes the usual memory; stack frames outside it"
                )
        budget = base.steps_left
        self._scaling = scaling or measure(
            base, base.batch(min(budget // 400 + 1, 16)), budget, {"priorities": priorities}
        )
        self._known = base.known
        self.observation_space, self.action_space = self._scaling.spaces(env)

    def observation(self, observation: Array) -> Array:
        return self._scaling.features(observation).astype(np.float32)

    def action(self, action: Any) -> Any:
        return self._scaling.raw_actions(self._as_batch(action))[0]

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        self._seen, info = self.env.reset(seed=seed, options=options)
        return self.observation(self._seen), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Json]:
        before, price = self._seen, self.env.get_wrapper_attr("price")
        self._seen, _, terminated, truncated, info = self.env.step(self.action(action))
        actions = self._as_batch(action).clip(-1, 1)
        step = Step(before[None].astype(float), actions, self._seen[None].astype(float), info)
        reward = np.asarray(self._scaling.rewards(self._known, step, price)).item()
        return self.observation(self._seen), reward, terminated, truncated, info

    def _as_batch(self, action: Any) -> Array:
        shape = self.action_space.shape
        return np.asarray(action, dtype=float).reshape(1, -1) if shape else np.asarray(action)[None]
