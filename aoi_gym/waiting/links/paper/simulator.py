"""One step of the paper's link (Section III of the paper)."""

import numpy as np

from aoi_gym.common.aliases import Json, ScalarOrArray
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.waiting.links.delay_stream import DelayStream
from aoi_gym.waiting.links.link import Link


def step_outcome(
    link: Link, last_delay: ScalarOrArray, wait: ScalarOrArray, next_delay: ScalarOrArray
) -> Json:
    """Return the `info` of a step with the last delay Y, the wait Z and the next delay Y'.

    The step lasts from one delivery to the next, which takes Z + Y'. Meanwhile the age grows from Y
    to Y + Z + Y', so the penalty is q = G(Y + Z + Y') - G(Y), where G (`area`) is the integral of
    the age penalty. This is eq. 5 of the paper.
    """
    area = link.penalty.area
    interval = last_delay + wait
    penalty = area(interval + next_delay) - area(last_delay)
    return step_info(penalty, interval, wait + next_delay, link.min_interval)


class PaperSimulator(DelayStream):
    """Simulates the paper's link, whose only state is its stream of delays."""

    def __init__(
        self, link: Link, rng: np.random.Generator, count: int | None, memory: int
    ) -> None:
        super().__init__(link.delay, rng, count, memory)
        self._link = link

    def step(self, waits: ScalarOrArray) -> Json:
        last_delay, next_delay = self.advance()
        return step_outcome(self._link, last_delay, waits, next_delay)
