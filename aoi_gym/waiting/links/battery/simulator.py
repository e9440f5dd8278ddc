"""How a battery link moves."""

import numpy as np

from aoi_gym.common.aliases import Array, Json, ScalarOrArray
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.waiting.links.delay_stream import DelayStream
from aoi_gym.waiting.links.link import Link


class BatterySimulator:
    def __init__(
        self,
        link: Link,
        size: int,
        rate: float,
        rng: np.random.Generator,
        count: int | None,
        memory: int,
    ) -> None:
        self._size, self._rate, self._area = size, rate, link.penalty.area
        self._rng, self._count = rng, count
        self._least = min if count is None else np.minimum
        self._delays = DelayStream(link.delay, rng, count, memory + 1)
        self._charge: ScalarOrArray = rng.integers(size + 1, size=count)
        if count is None:
            self._charge = int(self._charge)

    def observations(self) -> Array:
        return self._delays.observations_with(self._charge)

    def step(self, waits: ScalarOrArray) -> Json:
        last, following = self._delays.advance()
        charge = self._charged(self._charge, waits)
        empty = charge == 0
        idle = waits + empty * self._rng.standard_exponential(self._count) / self._rate
        self._charge = self._charged(charge + empty - 1, following)
        penalty = self._area(last + idle + following) - self._area(last)
        return step_info(penalty, last + idle, idle + following)

    def _charged(self, charge: ScalarOrArray, time: ScalarOrArray) -> ScalarOrArray:
        mean = self._least(self._rate * time, 1e9)  # enough to fill it, and within NumPy's limit
        return self._least(charge + self._rng.poisson(mean), self._size)
