"""One step of the lossy link, which lasts from one feedback to the next."""

import numpy as np

from aoi_gym.common.aliases import Array, Json, ScalarOrArray
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.delay_stream import DelayStream
from aoi_gym.waiting.links.link import Link


def is_constant(process: DelayProcess) -> bool:
    """Return whether a process always gives the same delay."""
    return process.discrete and len(process.states()[0]) == 1


class LossySimulator:
    """Simulates one lossy link on floats, or `count` of them on arrays.

    Each link starts when the feedback of a delivered update arrives.
    """

    def __init__(
        self,
        link: Link,
        loss: float,
        feedback: DelayProcess,
        rng: np.random.Generator,
        count: int | None,
        memory: int,
    ) -> None:
        self._loss = loss
        self._area = link.penalty.area
        self._rng = rng
        self._count = count
        self._delays = DelayStream(link.delay, rng, count, memory + 1)  # One column is for the age.
        self._feedbacks = None if is_constant(feedback) else DelayStream(feedback, rng, count, 1)
        self._feedback = self._feedbacks.last if self._feedbacks else feedback.mean
        self._age = self._round_trip = self._delays.last + self._feedback
        self._area_at_age = self._area(self._age)  # This is kept to save one call of G a step.

    def observations(self) -> Array:
        return self._delays.observations_with(self._age)

    def step(self, waits: ScalarOrArray) -> Json:
        interval = self._round_trip + waits
        send_age = self._age + waits
        _, delay = self._delays.advance()
        if self._feedbacks:
            _, self._feedback = self._feedbacks.advance()
        lost = self._rng.random(self._count) < self._loss

        # The age grows until the update is due. If the update arrives, the age drops to its delay.
        # Either way, the age then grows again until the feedback reaches the source.
        age_when_due = send_age + delay
        age_after_due = delay + lost * send_age
        age = age_after_due + self._feedback
        area = self._area
        area_at_age = area(age)
        penalty = area(age_when_due) - self._area_at_age + area_at_age - area(age_after_due)

        self._age, self._area_at_age = age, area_at_age
        self._round_trip = delay + self._feedback
        info = step_info(penalty, interval, waits + self._round_trip)
        info["lost"] = lost
        return info

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._delays.reseed(rng)
        if self._feedbacks:
            self._feedbacks.reseed(rng)
