"""Many environments in NumPy, behind `gym.make_vec`. Stored specs name the last two classes."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.arrays import Array, Json, Mask
from aoi_gym.envs import core
from aoi_gym.envs.fleet import Fleet
from aoi_gym.envs.single import SchedulingEnv, UpdateOrWaitEnv
from aoi_gym.errors import InputError, whole
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.waiting.problem import Problem


class _PosedVectorEnv(core.Posed, VectorEnv[Any, Any, Any]):
    """`num_envs` independent copies of a single environment.

    The step after one is truncated ignores its action and resets it. `reset` takes one seed or
    a list of them, and the option `reset_mask`.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def _multiply(self, num_envs: int, max_episode_steps: int, render_mode: None) -> None:
        if render_mode is not None:
            raise InputError('to render, pass vectorization_mode="sync" to gym.make_vec')
        self.num_envs = whole("num_envs", num_envs)
        self.max_episode_steps = whole("max_episode_steps", max_episode_steps)
        spaces = self._model.spaces(self.view)
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space, self.action_space = (batch_space(s, self.num_envs) for s in spaces)
        self._make_fleet()

    def stand_in(self, start: core.Start) -> Self:
        twin = super().stand_in(start)
        twin._make_fleet()
        return twin

    def _make_fleet(self) -> None:
        self._fleet = Fleet(self._model, self._start, self.num_envs, self.memory)
        self._clock = 0  # steps taken
        self._ends = np.zeros(self.num_envs, dtype=int)  # on that clock, of each one's episode
        self._next_end = 0

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Json | None = None
    ) -> tuple[Array, Json]:
        mask = self._checked_mask((options or {}).get("reset_mask"))
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            self._restart(mask, is_seeded=seed is not None)
        elif len(seed) != self.num_envs:
            raise InputError(f"give one seed or a list of {self.num_envs}, not {len(seed)}")
        else:
            self._restart(mask & [one is None for one in seed], is_seeded=False)
            for row in np.flatnonzero(mask).tolist():
                if seed[row] is not None:
                    self._fleet.start_alone(row, np.random.default_rng(seed[row]))
        self._begin_episodes(mask)
        return self._fleet.observations(), self._info(self._blanks(), mask)

    def step(self, actions: Array) -> tuple[Array, Array, Any, Any, Json]:
        if not self._fleet.has_started:
            raise InputError("call reset before step")
        never = np.zeros(self.num_envs, dtype=bool)
        moving = None if self._clock < self._next_end else self._ends > self._clock
        info = self._move(actions, moving)
        self._clock += 1
        if moving is not None:
            self._restart(~moving, is_seeded=False)
            self._begin_episodes(~moving)
        truncated = never.copy() if self._clock < self._next_end else self._ends == self._clock
        rewards = core.reward(info, self.price)
        info = self._info(info, ~never if moving is None else moving)
        return self._fleet.observations(), rewards, never, truncated, info

    def _move(self, actions: Array, moving: Mask | None) -> Json:
        if moving is not None and not moving.any():
            return self._blanks()
        decisions = self._model.decide(actions, self.num_envs)
        for tap in self.taps.values():
            tap += self._fleet.observations().tobytes(), decisions, moving
        return self._fleet.step(decisions, moving, self._blank)

    def _restart(self, mask: Mask, is_seeded: bool) -> None:
        if self._model.stateful and self._fleet.has_started and not is_seeded:
            self._fleet.set_apart(mask, self.np_random)
        else:
            self._fleet.restart(mask, self.np_random, is_seeded)

    def _begin_episodes(self, mask: Mask) -> None:
        self._ends[mask] = self._clock + self.max_episode_steps
        self._next_end = int(self._ends.min())

    def _checked_mask(self, mask: Any) -> Mask:
        if mask is None:
            return np.ones(self.num_envs, dtype=bool)
        mask = np.asarray(mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans")
        if not (mask.all() or self._fleet.has_started):
            raise InputError("reset every environment before you reset some of them")
        return mask

    def _blanks(self) -> Json:
        return {key: np.full(self.num_envs, value) for key, value in self._blank.items()}

    def _info(self, info: Json, mask: Mask) -> Json:
        return info | {f"_{key}": mask for key in info}


class UpdateOrWaitVectorEnv(_PosedVectorEnv):
    """Many of `UpdateOrWaitEnv`."""

    problem_class, default_keywords = Problem, UpdateOrWaitEnv.default_keywords

    def __init__(
        self,
        num_envs: int = 1,
        problem: Problem | None = None,
        *,
        max_episode_steps: int = core.EPISODE_STEPS,
        price: float | None = None,
        memory: int | None = None,
        tight_bounds: bool = False,
        render_mode: None = None,
        **parts: Any,
    ) -> None:
        self._pose(problem, price, parts, memory=memory, tight_bounds=tight_bounds)
        self._multiply(num_envs, max_episode_steps, render_mode)


class SchedulingVectorEnv(_PosedVectorEnv):
    """Many of `SchedulingEnv`."""

    problem_class, default_keywords = Scheduling, SchedulingEnv.default_keywords

    def __init__(
        self,
        num_envs: int = 1,
        problem: Scheduling | None = None,
        *,
        max_episode_steps: int = core.EPISODE_STEPS,
        price: float | None = None,
        priorities: bool = False,
        tight_bounds: bool = True,
        render_mode: None = None,
        **parts: Any,
    ) -> None:
        self._pose(problem, price, parts, priorities=priorities)
        self._multiply(num_envs, max_episode_steps, render_mode)
