"""The problem: delays, a penalty, a limit on waits, and the kind of link."""

import hashlib
import json
import math
import tomllib
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym import files, specs
from aoi_gym.arrays import Json
from aoi_gym.errors import InputError, UnknownKeyword, brief, number, unknown
from aoi_gym.penalties import Penalty, PenaltyLike, make_penalty
from aoi_gym.penalties.numeric import NumericPenalty
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.registry import DelayLike, make_delay
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.registry import link_keywords, make_link


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Minimise E[q] / E[interval] over waits Z in [0, M], subject to E[interval] >= 1 / f_max.

    `delay` and `penalty` are specs or objects. `max_wait` is M, by default ten mean delays.
    `max_rate` is f_max, by default no cap. With no more, this is the paper's problem (eq. 13).
    `battery` with `harvest_rate`, `loss` or `feedback`, or a `fading:` delay, each make a link on
    which a wait matters later. A problem with no finite optimum raises `InputError`.
    """

    delay: DelayProcess
    penalty: Penalty
    max_wait: float
    max_rate: float | None
    battery: int | None
    harvest_rate: float | None
    loss: float | None
    feedback: float | Json | None
    link: Link  # how it moves and is scored; no part of the public interface
    _options: Json
    _first_behaviour: bytes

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
        _require_known("Problem", link)
        link |= {
            "battery": battery,
            "harvest_rate": harvest_rate,
            "loss": loss,
            "feedback": feedback,
        }
        delay = make_delay(delay)
        delay.check()
        penalty = make_penalty(penalty, delay.mean or 1.0)
        max_rate = None if max_rate in (None, math.inf) else number("max_rate", max_rate, above=0)
        options = {keyword: value for keyword, value in link.items() if value is not None}
        made = make_link(delay, penalty, max_wait, max_rate, options)
        vars(self).update(dict.fromkeys(link_keywords()) | made.options)
        vars(self).update(delay=delay, penalty=penalty, max_wait=made.max_wait, max_rate=max_rate)
        vars(self).update(link=made, _options=options)
        vars(self).update(_first_behaviour=self._behaviour())

    @classmethod
    def load(cls, path: files.PathLike) -> "Problem":
        """Reads a TOML or JSON file whose keys are the constructor's keywords."""
        text = files.read_text(path, files.MAX_DOCUMENT).replace("\r\n", "\n").replace("\r", "\n")
        is_json = Path(path).suffix.lower() == ".json" or text.lstrip()[:1] == "{"
        try:
            document = json.loads(text) if is_json else tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}"
            ) from None
        if isinstance(document, dict):  # a file written by hand needs no stamp: it is version 1
            document = {"format": "aoi-gym/problem", "version": 1} | document
        body = files.unstamp("problem", document, path)
        if "delay" not in body:
            raise InputError(f'{path} needs a delay, as in delay = "exponential:mean=1"')
        return pose(str(path), body)

    def save(self, path: files.PathLike) -> None:
        """Writes the problem as JSON."""
        for part in self._parts():
            specs.parse(part)  # refuses what exists only as code
        files.write_document(path, "problem", self.spec)

    @property
    def spec(self) -> Json:
        """The JSON form: `Problem(**problem.spec)` is the same problem."""
        limits = {"max_wait": self.max_wait, "max_rate": self.max_rate}
        return {"delay": self.delay.spec, "penalty": self.penalty.spec} | limits | self.link.options

    @property
    def is_code(self) -> bool:
        """Whether a part exists only as the user's Python code."""
        return any(part["name"] == specs.PYTHON for part in self._parts())

    @property
    def min_interval(self) -> float:
        """1 / f_max, or 0 with no cap."""
        return self.link.min_interval

    def require_unchanged(self) -> None:
        """What is worked out for a problem is remembered, so its parts must stay as they were."""
        if self._behaviour() != self._first_behaviour:
            raise InputError(
                f"the penalty {self.penalty} or the delay {self.delay} has changed since this "
                "Problem was made; make a new Problem"
            )

    def _parts(self) -> list[Json]:
        return [part for part in self.spec.values() if isinstance(part, dict)]

    def _behaviour(self) -> bytes:
        """A digest of what the user's own penalty and delay compute, which no spec can show."""
        answers: list[Any] = []
        if not _is_ours(self.penalty) or isinstance(self.penalty, NumericPenalty):
            ages = self.link.scale * np.geomspace(1e-3, 1e3, 60)
            with np.errstate(all="ignore"):
                answers += [self.penalty.rate(ages), self.penalty.area(ages)]
        if not _is_ours(self.delay):
            states, probabilities = self.delay.states()
            answers += [states, probabilities, *self.delay.successors(states)]
        return hashlib.sha256(b"".join(np.asarray(a, float).tobytes() for a in answers)).digest()

    @cached_property
    def _key(self) -> tuple[object, ...]:
        parts = (self.delay, self.penalty, *self._options.values())
        code = [id(part) for part in parts] if self.is_code else []
        return files.strict_json(self.spec), self._first_behaviour, *code

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        make = partial(Problem, **self._options)
        return make, (self.delay, self.penalty, self.max_wait, self.max_rate)

    def __repr__(self) -> str:
        limits = f"max_wait={self.max_wait:g}, max_rate={self.max_rate}"
        more = "".join(f", {key}={value!r}" for key, value in self.link.options.items())
        return f"Problem(delay={str(self.delay)!r}, penalty={str(self.penalty)!r}, {limits}{more})"


def keywords() -> list[str]:
    return ["delay", "penalty", "max_wait", "max_rate", *link_keywords()]


def pose(source: str, parts: Json) -> Problem:
    """`Problem(**parts)`, with errors that name where the parts came from."""
    _require_known(source, parts)
    try:
        return Problem(**parts)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _require_known(source: str, given: Json) -> None:
    for keyword in given:
        if keyword not in keywords():
            _, _, choices = str(unknown("keyword", keyword, keywords())).rpartition("; ")
            raise UnknownKeyword(
                f"{source} got an unexpected keyword argument {brief(keyword)}, an unknown "
                f"parameter; {choices}"
            )


def _is_ours(part: object) -> bool:
    return type(part).__module__.startswith("aoi_gym.")
