"""The vector environment that `gym.make_vec` returns, which steps many copies at once in NumPy.

`BaseVectorEnv` is the whole environment, for a waiting or a scheduling problem. Its two subclasses
only translate keywords. Stored specs name them as entry points, so they must stay in this module.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Space, flatdim
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.common.aliases import Array, Json, Mask
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.common.files import PathLike
from aoi_gym.envs.shared import (
    EPISODE_STEPS,
    StepListener,
    initial_price,
    problem_from_arguments,
    reward,
    storable_spec,
)
from aoi_gym.envs.sub_environments import SubEnvironments
from aoi_gym.interfaces.dynamics import EnvConfig, SimulatorFactory
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.waiting.problem import Problem

MAX_ENVS = 2**22
"""The limit on `num_envs`. It is about four million, which already needs gigabytes of memory."""

MAX_OBSERVED_VALUES = 2**27
"""The limit on `num_envs` times the length of one observation."""

_NEVER = 2**62  # An episode of this many steps is never truncated.


class BaseVectorEnv(VectorEnv[Any, Any, Any]):
    """Independent copies of `BaseEnv`, with Gymnasium's next-step autoreset.

    The step after a sub-environment is truncated ignores its action, and resets it.

    Args:
        problem: The problem, whose `dynamics` give the spaces and the steps.
        config: The checked keywords that shape the observations and the actions.
        num_envs: The number of sub-environments, up to `MAX_ENVS`.
        max_episode_steps: The number of steps after which an episode is truncated. As in
            `gym.make`, -1 means that there is no limit, and None means the default of 1,000.
        price: The price c in the reward. With None it is the optimal price.
        render_mode: This must be None, since only single environments render.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        problem: BaseProblem,
        config: EnvConfig,
        num_envs: int,
        max_episode_steps: int | None,
        price: float | None = None,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError('to render, pass vectorization_mode="sync" to gym.make_vec')
        self.problem = problem
        self.config = config
        self.memory = config.memory
        self.single_observation_space, self.single_action_space = problem.dynamics.spaces(config)
        self.num_envs = _checked_num_envs(num_envs, self.single_observation_space)
        self.max_episode_steps = _checked_time_limit(max_episode_steps)
        self.price = initial_price(problem, price)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.metadata = dict(self.metadata)  # Some vector wrappers write to it.
        self.step_listeners: dict[str, StepListener] = {}

        self._dynamics = problem.dynamics
        self._spec: EnvSpec | None = None
        self._create_sub_environments(problem.dynamics.start)

    def _create_sub_environments(self, start_simulator: SimulatorFactory) -> None:
        self._envs = SubEnvironments(self._dynamics, start_simulator, self.num_envs, self.memory)
        # Episodes are timed on one clock, so that most steps need only compare two integers.
        self._clock = 0
        self._episode_ends = np.zeros(self.num_envs, dtype=int)
        self._first_episode_end = 0

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Json | None = None
    ) -> tuple[Array, Json]:
        """Reset all sub-environments, or those that `options["reset_mask"]` selects.

        `seed` is one seed for all of them, or a list with a seed or None for each. With a seed of
        its own, a sub-environment takes exactly the steps that a single environment would.
        """
        mask = self._checked_mask((options or {}).get("reset_mask"))
        is_first_reset = not self._envs.has_started
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seeded = mask & (seed is not None)
            self._restart(mask, is_seeded=seed is not None)
        elif len(seed) != self.num_envs:
            raise InputError(f"give one seed or a list of {self.num_envs}, not {len(seed)}")
        else:
            has_seed = np.array([one is not None for one in seed])
            seeded = mask & has_seed
            self._restart(mask & ~has_seed, is_seeded=False)
            for index in np.flatnonzero(seeded).tolist():
                self._envs.start_alone(index, np.random.default_rng(seed[index]))
        self._begin_episodes(mask)

        restarted = mask if is_first_reset else seeded
        if self._dynamics.is_stateful and restarted.any():
            for listener in self.step_listeners.values():
                listener(self._envs.observations(), None, None if restarted.all() else restarted)
        return self._envs.observations(), _with_masks(self._envs.empty_infos(), mask)

    def step(self, actions: Array) -> tuple[Array, Array, Any, Any, Json]:
        """Step each sub-environment, or reset it if the previous step truncated it."""
        if not self._envs.has_started:
            raise InputError("call reset before step")
        terminated = np.zeros(self.num_envs, dtype=bool)
        if self._clock < self._first_episode_end:  # Usually no episode has ended, and all step.
            stepping = ~terminated
            info = self._advance(actions, None)
            self._clock += 1
        else:
            stepping = self._episode_ends > self._clock
            info = self._advance(actions, stepping) if stepping.any() else self._envs.empty_infos()
            self._clock += 1
            self._restart(~stepping, is_seeded=False)
            self._begin_episodes(~stepping)

        if self._clock < self._first_episode_end:
            truncated = terminated.copy()
        else:
            truncated = self._episode_ends == self._clock
        rewards = reward(info, self.price)
        observations = self._envs.observations()
        return observations, rewards, terminated, truncated, _with_masks(info, stepping)

    def _advance(self, actions: Array, stepping: Mask | None) -> Json:
        """Step the sub-environments that the mask selects, or all of them if it is None."""
        decisions = self._dynamics.decide(actions, self.num_envs)
        for listener in self.step_listeners.values():
            listener(self._envs.observations(), decisions, stepping)
        return self._envs.step(decisions, stepping)

    def _restart(self, mask: Mask, is_seeded: bool) -> None:
        """Reset some sub-environments, which keep their states when `BaseEnv.reset` would."""
        if self._dynamics.is_stateful and self._envs.has_started and not is_seeded:
            self._envs.split_off(mask, self.np_random)
        else:
            self._envs.restart(mask, self.np_random, is_seeded)

    def _begin_episodes(self, mask: Mask) -> None:
        self._episode_ends[mask] = self._clock + (self.max_episode_steps or _NEVER)
        self._first_episode_end = int(self._episode_ends.min())

    def _checked_mask(self, mask: Any) -> Mask:
        if mask is None:
            return np.ones(self.num_envs, dtype=bool)
        mask = np.asarray(mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans")
        if not (mask.all() or self._envs.has_started):
            raise InputError("reset every environment before you reset some of them")
        return mask

    @property
    def np_random(self) -> np.random.Generator:
        """The source of all randomness. Assigning a generator reseeds every sub-environment.

        Their current states are kept, as in `BaseEnv.np_random`.
        """
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = rng, -1  # Gymnasium's mark of an unknown seed.
        self._envs.reseed(rng)

    @property
    def spec(self) -> EnvSpec | None:
        """The spec that `gym.make_vec` assigned, in a form that can be written as JSON."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = storable_spec(spec, self.problem)

    def apply_beneath_wrappers(self, function: Callable[[Self], Any]) -> Any:
        """Call a function on this environment, as `BaseEnv.apply_beneath_wrappers` does."""
        return function(self)

    def clone_with_simulator(self, start_simulator: SimulatorFactory) -> Self:
        """Return an independent copy that is not yet reset, and runs the given simulator."""
        clone = copy.copy(self)
        clone.metadata = dict(self.metadata)
        clone.step_listeners = {}
        clone._create_sub_environments(start_simulator)
        clone.np_random = np.random.default_rng(np.random.randint(2**31))
        return clone


def _checked_num_envs(num_envs: int, observation_space: Space[Any]) -> int:
    """Refuse a number of sub-environments whose arrays might exhaust the memory."""
    count = check_integer("num_envs", num_envs)
    limit = min(MAX_ENVS, MAX_OBSERVED_VALUES // flatdim(observation_space))
    if count > limit:
        raise InputError(f"num_envs={count:,} is past the limit of {limit:,} for this problem")
    return count


def _checked_time_limit(max_episode_steps: int | None) -> int | None:
    """Return the number of steps in an episode, or None if episodes are never truncated."""
    if max_episode_steps is None:
        return EPISODE_STEPS
    if max_episode_steps == -1:
        return None
    return min(check_integer("max_episode_steps", max_episode_steps), _NEVER)


def _with_masks(info: Json, mask: Mask) -> Json:
    """Add Gymnasium's `_key` entries, which say which sub-environments have a value for `key`."""
    return info | {f"_{key}": mask for key in info}


class UpdateOrWaitVectorEnv(BaseVectorEnv):
    """`num_envs` independent copies of `UpdateOrWaitEnv`, which describes the other keywords."""

    def __init__(
        self,
        num_envs: int = 1,
        problem: Problem | PathLike | None = None,
        *,
        max_episode_steps: int | None = None,
        price: float | None = None,
        memory: int | None = None,
        tight_bounds: bool = False,
        render_mode: None = None,
        **problem_keywords: Any,
    ) -> None:
        chosen = problem_from_arguments(Problem, problem, problem_keywords)
        config = chosen.dynamics.env_config(memory=memory, tight_bounds=tight_bounds)
        super().__init__(chosen, config, num_envs, max_episode_steps, price, render_mode)


class SchedulingVectorEnv(BaseVectorEnv):
    """`num_envs` independent copies of `SchedulingEnv`, which describes the other keywords."""

    def __init__(
        self,
        num_envs: int = 1,
        problem: Scheduling | PathLike | None = None,
        *,
        max_episode_steps: int | None = None,
        price: float | None = None,
        priorities: bool = False,
        tight_bounds: bool = True,
        render_mode: None = None,
        **problem_keywords: Any,
    ) -> None:
        chosen = problem_from_arguments(Scheduling, problem, problem_keywords)
        config = chosen.dynamics.env_config(priorities=priorities)
        super().__init__(chosen, config, num_envs, max_episode_steps, price, render_mode)
