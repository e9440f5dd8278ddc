"""A thin Stable-Baselines3 VecEnv over a batch of links."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from aoi_agents.scaling import wrapper as scalings
from aoi_agents.scaling.base import Scaling, Step
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Problem
from aoi_gym.arrays import Array, Json
from aoi_gym.tasks import as_problem


class LinksVecEnv(VecEnv):
    """With `priced=False` the reward leaves out the price's part, for a replay buffer to add."""

    def __init__(self, env: TrainingEnv, batch: Batch, scaling: Scaling, priced: bool) -> None:
        self.env, self.scaling, self._batch, self._priced = env, scaling, batch, priced
        super().__init__(batch.count, *scalings.scaled_spaces(env.observation_space))

    def as_wrapper(self) -> scalings.Scaled:
        """One link in the same units, through which a model is scored."""
        return scalings.Scaled(self.env, self.scaling)

    def reset(self) -> Array:
        return self.scaling.features(self._batch.observations).astype(np.float32)

    def step_async(self, actions: Array) -> None:
        self._actions = actions[:, 0].astype(float)

    def step_wait(self) -> tuple[Array, Array, Any, list[Json]]:
        before, price = self._batch.observations, self.env.price if self._priced else 0.0
        _, info = self._batch.step(self.scaling.waits(self._actions))
        after = self._batch.observations
        self.last_step = Step(before.astype(float), self._actions, after.astype(float), info)
        rewards = self.scaling.rewards(self.env.penalty, self.last_step, price)
        never = np.zeros(self.num_envs, dtype=bool)
        return self.reset(), rewards, never, [{} for _ in range(self.num_envs)]

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class ScaledVecEnv(LinksVecEnv):
    """`n_envs` links in the units of `Scaled`, as one quick VecEnv whose episodes never end.

    `env` is an agent's `TrainingEnv`; or a task's name or a `Problem`, which is then trained on
    blind, from `seed`, with no budget.
    """

    def __init__(self, env: TrainingEnv | Problem | str, n_envs: int = 64, seed: int = 0) -> None:
        if not isinstance(env, TrainingEnv):
            env = TrainingEnv(as_problem(env), 10**15, seed)
        batch = env.batch(n_envs)
        super().__init__(env, batch, scalings.measure(env, batch, env.steps_left), priced=True)
