"""One step of the battery link, which lasts from one delivery to the next."""

import numpy as np

from aoi_gym.common.aliases import Array, Json, ScalarOrArray
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.waiting.links.battery.charging import MAX_MEAN_ARRIVALS
from aoi_gym.waiting.links.delay_stream import DelayStream
from aoi_gym.waiting.links.link import Link


class BatterySimulator:
    """Simulates one battery link on floats, or `count` of them on arrays.

    The charge starts uniformly distributed between 0 and `capacity`.
    """

    def __init__(
        self,
        link: Link,
        capacity: int,
        harvest_rate: float,
        rng: np.random.Generator,
        count: int | None,
        memory: int,
    ) -> None:
        self._capacity = capacity
        self._harvest_rate = harvest_rate
        self._area = link.penalty.area
        self._rng = rng
        self._count = count
        self._minimum = min if count is None else np.minimum
        self._delays = DelayStream(link.delay, rng, count, memory + 1)  # One column is the charge.
        self._charge: ScalarOrArray = rng.integers(capacity + 1, size=count)
        if count is None:
            self._charge = int(self._charge)

    def observations(self) -> Array:
        return self._delays.observations_with(self._charge)

    def step(self, waits: ScalarOrArray) -> Json:
        last_delay, next_delay = self._delays.advance()
        charge = self._charge_after(self._charge, waits)
        # If the battery is still empty, the source stalls until a unit arrives, and spends that.
        is_empty = charge == 0
        stall = is_empty * self._rng.standard_exponential(self._count) / self._harvest_rate
        idle_time = waits + stall
        self._charge = self._charge_after(charge + is_empty - 1, next_delay)
        penalty = self._area(last_delay + idle_time + next_delay) - self._area(last_delay)
        return step_info(penalty, last_delay + idle_time, idle_time + next_delay)

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._delays.reseed(rng)

    def _charge_after(self, charge: ScalarOrArray, time: ScalarOrArray) -> ScalarOrArray:
        """Add the energy that arrives in some time, up to the battery's capacity."""
        mean_arrivals = self._minimum(self._harvest_rate * time, MAX_MEAN_ARRIVALS)
        return self._minimum(charge + self._rng.poisson(mean_arrivals), self._capacity)
