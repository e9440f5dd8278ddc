"""The problem: delays, a penalty, a limit on waits, and the kind of link."""

import hashlib
import math
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.common import specs
from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_number
from aoi_gym.interfaces.problem import BaseProblem, is_built_in
from aoi_gym.penalties import PenaltyLike, make_penalty
from aoi_gym.penalties.numeric import NumericPenalty
from aoi_gym.waiting.delays.registry import DelayLike, make_delay
from aoi_gym.waiting.links.registry import link_keywords, make_link


class Problem(BaseProblem):
    """Minimise E[q] / E[interval] over waits Z in [0, M], subject to E[interval] >= 1 / f_max.

    `delay` and `penalty` are specs or objects. `max_wait` is M, by default ten mean delays.
    `max_rate` is f_max, by default no cap. With no more, this is the paper's problem (eq. 13).
    `battery` with `harvest_rate`, `loss` or `feedback`, or a `fading:` delay, each make a link on
    which a wait matters later.

    These raise `InputError`:

    - A mean penalty that is infinite, or too near that to compute: `exp` on uncapped log-normal
      delays, or `linear` on delays of infinite variance.
    - A rate cap that even waits of M cannot meet.
    - A chain that is reducible or not stochastic, or has two states that look the same as float32.
    - Delays that are negative, or always zero with no battery or feedback.
    - A penalty that is negative or decreases.
    """

    key = "delay"

    def __init__(
        self,
        delay: DelayLike,
        penalty: PenaltyLike = "linear",
        max_wait: float | None = None,
        max_rate: float | None = None,
        *,
        battery: int | None = None,
        harvest_rate: float | None = None,
        loss: float | None = None,
        feedback: float | DelayLike | None = None,
        **link: Any,  # the keywords of any further kind of link
    ) -> None:
        self._require_known("Problem", link)
        link |= {
            "battery": battery,
            "harvest_rate": harvest_rate,
            "loss": loss,
            "feedback": feedback,
        }
        self.delay = make_delay(delay)
        self.delay.check()
        self.penalty = make_penalty(penalty, self.delay.mean or 1.0)
        is_capped = max_rate not in (None, math.inf)
        self.max_rate = check_number("max_rate", max_rate, above=0) if is_capped else None
        self._options = {keyword: value for keyword, value in link.items() if value is not None}
        self.link = make_link(self.delay, self.penalty, max_wait, self.max_rate, self._options)
        self.dynamics = self.evaluator = self.solver = self.link
        self.max_wait = self.link.max_wait
        options = self.link.options
        self.battery, self.harvest_rate = options.get("battery"), options.get("harvest_rate")
        self.loss, self.feedback = options.get("loss"), options.get("feedback")
        self._first_behaviour = self._behaviour()

    @classmethod
    def keywords(cls) -> list[str]:
        return ["delay", "penalty", "max_wait", "max_rate", *link_keywords()]

    @property
    def spec(self) -> Json:
        """The JSON form: `Problem(**problem.spec)` is the same problem."""
        limits = {"max_wait": self.max_wait, "max_rate": self.max_rate}
        return {"delay": self.delay.spec, "penalty": self.penalty.spec} | limits | self.link.options

    @property
    def min_interval(self) -> float:
        """1 / f_max, or 0 with no cap."""
        return self.link.min_interval

    def in_words(self) -> str:
        delay = "measured delays" if self.delay.spec["name"] == "binned" else self.delay
        words = f"{delay}, {self.penalty}, max wait {self.max_wait:g}"
        words += f", max rate {self.max_rate:g}" if self.max_rate else ""
        for key, value in self.link.options.items():
            shown = specs.show(value) if isinstance(value, dict) else f"{value:g}"
            words += f", {key.replace('_', ' ')} {shown}"
        return words

    def known_to_agents(self) -> Json:
        names = ("penalty", "max_wait", "max_rate", "battery")
        return {name: getattr(self, name) for name in names} | {"state": self.link.state}

    def _objects(self) -> list[object]:
        return [self.delay, self.penalty, *self._options.values()]

    def _part_specs(self) -> list[Json]:
        return [part for part in self.spec.values() if isinstance(part, dict)]

    def _behaviour(self) -> bytes:
        answers: list[Any] = []
        if not is_built_in(self.penalty) or isinstance(self.penalty, NumericPenalty):
            ages = self.link.scale * np.geomspace(1e-3, 1e3, 60)
            with np.errstate(all="ignore"):
                answers += [self.penalty.rate(ages), self.penalty.area(ages)]
        if not is_built_in(self.delay):
            states, probabilities = self.delay.states()
            answers += [states, probabilities, *self.delay.successors(states)]
        return hashlib.sha256(b"".join(np.asarray(a, float).tobytes() for a in answers)).digest()

    def __reduce__(self) -> tuple[Any, ...]:
        make = partial(Problem, **self._options)
        return make, (self.delay, self.penalty, self.max_wait, self.max_rate)

    def __repr__(self) -> str:
        limits = f"max_wait={self.max_wait:g}, max_rate={self.max_rate}"
        more = "".join(f", {key}={value!r}" for key, value in self.link.options.items())
        return f"Problem(delay={str(self.delay)!r}, penalty={str(self.penalty)!r}, {limits}{more})"
