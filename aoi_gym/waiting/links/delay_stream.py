"""The delays of running links. The same lines step one link on floats, and many on arrays."""

from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, ScalarOrArray
from aoi_gym.waiting.delays.process import DelayProcess

LARGEST = float(np.finfo(np.float32).max)


class DelayStream:
    """Independent stationary paths of delays, seen through a window of the last `memory`.

    These are delays that no wait changes, so they are drawn ahead, a block at a time.
    """

    def __init__(
        self, process: DelayProcess, rng: np.random.Generator, count: int | None, memory: int
    ) -> None:
        self._process, self._rng, self._memory, self._single = process, rng, memory, count is None
        self._now = 0  # the row of the newest delay
        self._block = min(max(16_384 // (count or 1), 1), 250)
        self._hold(*process.advance(process.start(rng, count or 1), rng, memory))

    @property
    def last(self) -> ScalarOrArray:
        return self._delays.item(self._now) if self._single else self._delays[self._now]

    def advance(self) -> tuple[ScalarOrArray, ScalarOrArray]:
        """Moves on one step, and returns the delay that was the last and the one that now is."""
        if self._now + 1 == len(self._delays):
            fresh, state = self._process.advance(self._state, self._rng, self._block)
            self._hold(np.concatenate([self._delays[-self._memory :], fresh]), state)
        now = self._now = self._now + 1
        if self._single:
            return self._delays.item(now - 1), self._delays.item(now)
        return self._delays[now - 1], self._delays[now]

    def observations(self) -> Array:
        return self._visible[..., self._now + 1 - self._memory : self._now + 1].copy()

    def observations_with(self, state: ScalarOrArray) -> Array:
        """With a link's state in place of the oldest delay."""
        if self._single:
            seen = self.observations()
            seen[0] = state
            return seen
        seen = np.empty((len(self._visible), self._memory), dtype=np.float32)
        seen[:, 0] = state
        for column in range(1, self._memory):  # far quicker than one strided copy
            seen[:, column] = self._visible[:, self._now + 1 - self._memory + column]
        return seen

    def _hold(self, delays: Array, state: Any) -> None:
        self._delays, self._state, self._now = delays, state, self._memory - 1
        visible = delays if delays.max() <= LARGEST else np.minimum(delays, LARGEST)
        self._visible = visible.astype(np.float32).T
        if self._single:
            self._visible = self._visible[0]
