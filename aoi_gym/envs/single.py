"""One environment of either model. Stored specs name the last two classes, so those stay here."""

from collections import deque
from typing import Any, ClassVar, Self

import gymnasium as gym

from aoi_gym.arrays import Array, Json
from aoi_gym.envs import core
from aoi_gym.errors import InputError, unknown
from aoi_gym.model import Motion, Path, Values, View
from aoi_gym.problem import BaseProblem
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.tasks import TASKS
from aoi_gym.waiting.problem import Problem

_RENDERED_STEPS = 20


class SingleEnv(core.Innermost, gym.Env[Array, Any]):
    """The one reset and the one step, which an agent's training environment has too."""

    price: float
    _motion: Motion | None = None

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        super().reset(seed=seed)
        if seed is not None or self._motion is None or not self._model.stateful:
            self._motion = self._begin(seed)
        return self._motion.observations(), self._blank.copy()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Json]:
        motion, price = self._motion, self.price
        if motion is None:
            raise InputError("call reset before step")
        info = self._move(motion, self._model.decide_one(action))
        info["penalty"] = float(info["penalty"])
        return motion.observations(), core.reward(info, price), False, False, info

    def stand_in(self, start: core.Start) -> Self:
        twin = super().stand_in(start)
        twin._motion = twin.render_mode = None
        return twin

    def _begin(self, seed: int | None) -> Motion:
        raise NotImplementedError

    def _move(self, motion: Motion, decision: Values) -> Json:
        raise NotImplementedError


class _PosedEnv(core.Posed, SingleEnv):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def _show(self, render_mode: str | None) -> None:
        if render_mode not in (None, "rgb_array"):
            raise unknown("render mode", render_mode, ["rgb_array"])
        self.observation_space, self.action_space = self._model.spaces(self.view)
        self.render_mode = render_mode
        self._recent: deque[tuple[Array, Values, Json]] = deque()

    def _begin(self, seed: int | None) -> Motion:
        self._recent = deque(maxlen=_RENDERED_STEPS)
        return self._start(self.np_random, None, self.memory)

    def _move(self, motion: Motion, decision: Values) -> Json:
        if not (self.taps or self.render_mode):
            return motion.step(decision)
        seen = motion.observations()
        for tap in self.taps.values():
            tap += seen.tobytes(), decision, None
        info = motion.step(decision)
        if self.render_mode:
            self._recent.append((seen, decision, info.copy()))
        return info

    def render(self) -> Any:
        """The ages over the last 20 steps, as an RGB array."""
        if self.render_mode is None:
            return None
        if self._motion is None or not self._recent:
            return self._model.frame(None)
        seen, decisions, infos = zip(*self._recent, strict=True)
        return self._model.frame(Path.of([*seen, self._motion.observations()], decisions, infos))


def bare_env(problem: BaseProblem, view: View, price: float = 0.0) -> SingleEnv:
    """One for a problem of either model, with no wrappers and no time limit."""
    env = _PosedEnv()
    env.problem, env.price = problem, price
    env._run(problem.model, view)
    env._show(None)
    return env


class UpdateOrWaitEnv(_PosedEnv):
    """A source sees how long its last update took (Y), and chooses how long to wait (Z).

    Observation: the link's state, if it has one (a battery's charge, a lossy link's age), then the
        last `memory` delays, newest last; by default as many as the next depends on. With
        `tight_bounds` its space has the true bounds, and infinity where there are none.
    Action: Z, in [0, max_wait]. Finite values outside are clipped; NaN is an error.
    Reward: -q + price * interval, where q is the penalty that accrues until the next choice.
        `price` is by default the oracle's, at which maximising the return solves the problem.
    Info: `penalty` (q), `interval` (between two sends), `elapsed` (between two choices), `cost`
        (1 / max_rate - interval), and on a lossy link `lost`.
    Episode: never terminates; `gym.make` adds a time limit. On a link where a wait matters later,
        a reset without a seed goes on from where the link stands.

    The problem is given whole, or as the keywords of `Problem`; by default it is TwoState.
    """

    problem_class = Problem
    default_keywords: ClassVar[Json] = {"delay": TASKS["TwoState"]["delay"]}

    def __init__(
        self,
        problem: Problem | None = None,
        *,
        price: float | None = None,
        memory: int | None = None,
        tight_bounds: bool = False,
        render_mode: str | None = None,
        **parts: Any,
    ) -> None:
        self._pose(problem, price, parts, memory=memory, tight_bounds=tight_bounds)
        self._show(render_mode)


class SchedulingEnv(_PosedEnv):
    """In each slot, a scheduler sees the age of every source and picks which of them send.

    Observation: the N ages; and if any `arrival` is below 1, then a 1 for each source that is
        ready and a 0 for each that is not. Its space always has the true bounds.
    Action: with one channel, the number of a source, or N to wait. With more, or with
        `priorities`, a priority for each source: the highest positive ones are picked, the lower
        index first in a tie. Only order and sign count, so none is clipped.
    Reward: -q + price, where q is the weighted penalty of the new ages plus the costs paid.
        `price` is by default the optimum, or the bound.
    Info: `penalty` (q); `interval` and `elapsed`, which are 1; and `cost`, which is 0.
    Episode: never terminates; `gym.make` adds a time limit. A reset without a seed goes on.

    The problem is given whole, or as the keywords of `Scheduling`; by default Pair's sources.
    """

    problem_class = Scheduling
    default_keywords: ClassVar[Json] = {"sources": TASKS["Pair"]["sources"]}

    def __init__(
        self,
        problem: Scheduling | None = None,
        *,
        price: float | None = None,
        priorities: bool = False,
        tight_bounds: bool = True,
        render_mode: str | None = None,
        **parts: Any,
    ) -> None:
        self._pose(problem, price, parts, priorities=priorities)
        self._show(render_mode)
