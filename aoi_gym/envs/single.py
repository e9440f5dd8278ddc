"""One link, as a Gymnasium environment."""

from collections import deque
from typing import Any

import gymnasium as gym

from aoi_gym.arrays import Array, Json
from aoi_gym.envs import core
from aoi_gym.errors import InputError, unknown
from aoi_gym.waiting.links.motion import Motion
from aoi_gym.waiting.links.path import Path
from aoi_gym.waiting.problem import Problem


class UpdateOrWaitEnv(core.LinkEnv, gym.Env[Array, Array]):
    """A source sees how long its last update took (Y), and chooses how long to wait (Z).

    Observation: the link's state, if it has one (a battery's charge, a lossy link's age), then the
        last `memory` delays, newest last; by default as many as the next depends on.
    Action: Z, in [0, max_wait]. Finite values outside are clipped; NaN is an error.
    Reward: -q + price * interval, where q is the penalty that accrues until the next choice.
        `price` is by default the oracle's, at which maximising the return solves the problem.
    Info: `penalty` (q), `interval` (between two sends), `elapsed` (between two choices), `cost`
        (1 / max_rate - interval), and on a lossy link `lost`.
    Episode: never terminates; `gym.make` adds a time limit. On a link where a wait matters later,
        a reset without a seed goes on from where the link stands.

    The problem is given whole, or as the keywords of `Problem`; by default it is TwoState.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        problem: Problem | None = None,
        *,
        price: float | None = None,
        memory: int | None = None,
        render_mode: str | None = None,
        **parts: Any,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise unknown("render mode", render_mode, ["rgb_array"])
        self._pose(problem, price, memory, parts)
        self.observation_space, self.action_space = core.spaces(self.problem, self.memory)
        self.render_mode = render_mode
        self._motion: Motion | None = None
        self._recent: deque[tuple[Array, float, Json]] = deque(maxlen=20)

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        super().reset(seed=seed)
        if seed is not None or self._motion is None or not self.problem.link.stateful:
            self._motion = self.problem.link.start(self.np_random, None, self.memory)
            self._recent.clear()
        return self._motion.observations(), self._blank.copy()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Json]:
        motion = self._motion
        if motion is None:
            raise InputError("call reset before step")
        wait = core.clipped_wait(action, self.problem.max_wait)
        if self._taps or self.render_mode:
            seen = motion.observations()
            for tap in self._taps.values():
                tap += seen.tobytes(), wait
        info = motion.step(wait)
        info["penalty"] = float(info["penalty"])
        if self.render_mode:
            self._recent.append((seen, wait, info.copy()))
        return motion.observations(), core.reward(info, self.price), False, False, info

    def render(self) -> Any:
        """The age over the last 20 updates, with any charge and losses, as an RGB array."""
        if self.render_mode is None:
            return None
        from aoi_gym.waiting.sawtooth import frame  # matplotlib loads only when it is needed

        if self._motion is None or not self._recent:
            return frame(self.problem.link, None)
        seen, waits, infos = zip(*self._recent, strict=True)
        return frame(self.problem.link, Path.of([*seen, self._motion.observations()], waits, infos))
