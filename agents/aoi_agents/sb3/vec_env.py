"""A thin Stable-Baselines3 VecEnv over a batch of environments."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from aoi_agents.scaling.base import Scaling, Step
from aoi_agents.scaling.wrapper import measure
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Policy
from aoi_gym.agent_api import (
    Array,
    BaseProblem,
    Json,
    SimulatorFactory,
    StepListener,
    call_on_base_envs,
    resolve_problem,
)


class BatchVecEnv(VecEnv):
    """With `priced=False` the reward leaves out the price's part, for a replay buffer to add."""

    intent: Policy | None = None  # see `Step`

    def __init__(self, env: TrainingEnv, batch: Batch, scaling: Scaling, priced: bool) -> None:
        self.env, self.scaling, self._batch, self._priced = env, scaling, batch, priced
        self.config = env.config
        super().__init__(batch.count, *scaling.spaces(env))

    def observations(self, raw: Array) -> Array:
        return self.scaling.features(raw).astype(np.float32)

    def actions(self, actions: Array) -> Array:
        return self.scaling.raw_actions(actions)

    def clone_with_simulator(self, start: SimulatorFactory) -> Self:
        """The copy through which a model is scored."""
        twin = copy.copy(self)
        twin.env = self.env.clone_with_simulator(start)
        twin._batch = twin.env.batch(self.num_envs)
        return twin

    def reset(self) -> Array:
        return self.observations(self._batch.observations)

    def step_async(self, actions: Array) -> None:
        self._actions = actions.astype(float) if actions.dtype.kind == "f" else actions

    def step_wait(self) -> tuple[Array, Array, Any, list[Json]]:
        before, price = self._batch.observations, self.env.price if self._priced else 0.0
        _, info = self._batch.step(self.actions(self._actions))
        after = self._batch.observations.astype(float)
        self.last_step = Step(before.astype(float), self._actions, after, info, self.intent)
        rewards = self.scaling.rewards(self.env.known, self.last_step, price)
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


class ScaledVecEnv(BatchVecEnv):
    """`n_envs` environments in the units of `Scaled`, as one quick VecEnv whose episodes never end.

    `env` is an agent's `TrainingEnv`; or a task's name or a problem, which is then trained on
    blind, from `seed`, with no budget.
    """

    def __init__(
        self,
        env: TrainingEnv | BaseProblem | str,
        n_envs: int = 64,
        seed: int = 0,
        *,
        priorities: bool = False,
    ) -> None:
        self.problem: BaseProblem | None = None  # an agent's stays a secret
        self.step_listeners: dict[
            str, StepListener
        ] = {}  # for each `Meter`, as in our vector environments
        if not isinstance(env, TrainingEnv):
            self.problem = resolve_problem(env)
            env = TrainingEnv(self.problem, 10**15, seed)
        batch = env.batch(n_envs)
        scaling = measure(env, batch, env.steps_left, {"priorities": priorities})
        super().__init__(env, batch, scaling, priced=True)

    def apply_beneath_wrappers(self, function: Callable[[Self], Any]) -> Any:
        """How `evaluate` and `Meter` reach it. They are refused an agent's own."""
        return function(self) if self.problem else call_on_base_envs(self.env, function)

    def clone_with_simulator(self, start: SimulatorFactory) -> Self:
        twin = super().clone_with_simulator(start)
        twin.step_listeners = {}
        return twin

    def step_wait(self) -> tuple[Array, Array, Any, list[Json]]:
        for listener in self.step_listeners.values():
            decisions = self.env.decide(self.actions(self._actions), self.num_envs)
            listener(self._batch.observations, decisions, None)
        return super().step_wait()
