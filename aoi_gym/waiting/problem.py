"""The waiting problem, which combines delays, a penalty, some limits and a kind of link."""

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
    """The problem of one source that chooses how long to wait before each update.

    The aim is the lowest long-run average penalty of the receiver's age. With only the first four
    arguments this is eq. 13 of Sun et al., "Update or Wait" (2017): minimise E[q] / E[Y + Z] over
    the waits Z in [0, M], subject to E[Y + Z] >= 1 / f_max. Here Y is an update's delay, and q is
    the penalty that accrues from one delivery to the next.

    The *link* is the simulated path from the source to its receiver. A battery, losses or feedback,
    or a `fading:` delay each select another kind of link, on which a wait also changes later steps.
    These cannot be combined with each other, or with `max_rate`.

    A problem cannot be changed once it is made. Each argument is also an attribute, with `delay`
    as a `DelayProcess` and `penalty` as a `Penalty`.

    Args:
        delay: The delays of the updates, as a spec such as "lognormal:sigma=1.5", a frozen SciPy
            distribution or a `DelayProcess`.
        penalty: The penalty g of the age, as a spec such as "power:alpha=2", a function or a
            `Penalty`.
        max_wait: The longest wait M. The default is ten mean delays.
        max_rate: The rate cap f_max, which limits the long-run number of updates per unit of time.
            By default there is none.
        battery: The number of units of energy that the source can store. An update spends one.
        harvest_rate: The mean number of units that reach the battery per unit of time.
        loss: The probability that an update is lost.
        feedback: The time after which the source hears of a delivery or a loss, as a number or in
            any form that `delay` takes.
        **link: The keywords of any further kind of link that has been added to the registry.

    Raises:
        InputError: If the problem is ill-posed. The mean penalty may be infinite, or too near that
            to compute, as with `exp` on uncapped log-normal delays, or `linear` on delays of
            infinite variance. Even waits of M may not meet the rate cap. A chain of delays may be
            reducible, not stochastic, or have two states that are equal as float32. The delays may
            be negative, or always zero with no battery or feedback. The penalty may be negative,
            or decrease.

    Example:
        >>> problem = aoi_gym.Problem("exponential:mean=2", "power:alpha=2", max_rate=0.25)
        >>> problem.max_wait, problem.min_interval
        (20.0, 4.0)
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
        **link: Any,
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
        # Unlike `spec`, this shows whether `max_wait` was left to its default. It is not public.
        limits = {"max_wait": max_wait, "max_rate": max_rate}
        self.arguments: Json = {"delay": delay, "penalty": penalty} | limits | self._options
        self.link = make_link(self.delay, self.penalty, max_wait, self.max_rate, self._options)
        self.dynamics = self.evaluator = self.solver = self.link
        self.max_wait = self.link.max_wait
        options = self.link.options
        self.battery, self.harvest_rate = options.get("battery"), options.get("harvest_rate")
        self.loss, self.feedback = options.get("loss"), options.get("feedback")
        self._first_behaviour = self._behaviour()

    @classmethod
    def keywords(cls) -> list[str]:
        """List the constructor's keywords.

        Returns:
            Their names, which are also the keys of a problem file.
        """
        return ["delay", "penalty", "max_wait", "max_rate", *link_keywords()]

    @property
    def spec(self) -> Json:
        """The problem as JSON, from which `Problem(**problem.spec)` builds it again."""
        limits = {"max_wait": self.max_wait, "max_rate": self.max_rate}
        return {"delay": self.delay.spec, "penalty": self.penalty.spec} | limits | self.link.options

    @property
    def min_interval(self) -> float:
        """The shortest mean interval that the rate cap allows (1 / f_max), or 0 with no cap."""
        return self.link.min_interval

    def in_words(self) -> str:
        """Describe the problem for a person.

        Returns:
            One line, such as "two-state:rho=0.4, linear, max wait 10".
        """
        delay = "measured delays" if self.delay.spec["name"] == "binned" else self.delay
        words = f"{delay}, {self.penalty}, max wait {self.max_wait:g}"
        words += f", max rate {self.max_rate:g}" if self.max_rate else ""
        for key, value in self.link.options.items():
            shown = specs.show(value) if isinstance(value, dict) else f"{value:g}"
            words += f", {key.replace('_', ' ')} {shown}"
        return words

    def known_to_agents(self) -> Json:
        """Collect what every agent may know about the problem, even with no help from the solver.

        Returns:
            The penalty, the limits, the battery's size and the name of the link's state. There is
            nothing about the distribution of the delays, the losses or the energy.
        """
        names = ("penalty", "max_wait", "max_rate", "battery")
        return {name: getattr(self, name) for name in names} | {"state": self.link.state}

    def _objects(self) -> list[object]:
        return [self.delay, self.penalty, *self._options.values()]

    def _part_specs(self) -> list[Json]:
        return [part for part in self.spec.values() if isinstance(part, dict)]

    def _behaviour(self) -> bytes:
        """Hash what a user's own penalty or delay process computes at some fixed points."""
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
        """Pickle only the constructor's arguments, and not the link's tables."""
        make = partial(Problem, **self._options)
        return make, (self.delay, self.penalty, self.arguments["max_wait"], self.max_rate)

    def __repr__(self) -> str:
        limits = f"max_wait={self.max_wait:g}, max_rate={self.max_rate}"
        more = "".join(f", {key}={value!r}" for key, value in self.link.options.items())
        return f"Problem(delay={str(self.delay)!r}, penalty={str(self.penalty)!r}, {limits}{more})"
