"""The scheduling problem: sources, channels, and the greatest age."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from aoi_gym.common import specs
from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.problem import BaseProblem, is_built_in
from aoi_gym.penalties import Penalty, make_penalty
from aoi_gym.penalties.numeric import NumericPenalty
from aoi_gym.scheduling.model import SchedulingModel
from aoi_gym.scheduling.plain import max_age as default_max_age
from aoi_gym.scheduling.plain.source import MAX_SOURCES, Source, make_sources, spec_of
from aoi_gym.scheduling.plain.system import MAX_AGE, System

_MOST_DESCRIBED = 5


class Scheduling(BaseProblem):
    """In each slot, pick at most `channels` of the sources, for the least average penalty.

    `sources` holds up to 100,000 of `Source`, or mappings of its keywords, which may add a `count`
    of sources alike. Ages are whole numbers that start at 1 and stop at `max_age`. By default that
    is so high that doubling it moves the optimum, or a large problem's bound, by less than 1e-4;
    sources with no finite optimum then raise `InputError`.
    """

    key = "sources"

    def __init__(
        self,
        sources: Iterable[Source | Mapping[str, Any]],
        channels: int = 1,
        max_age: int | None = None,
    ) -> None:
        self.sources = make_sources(sources)
        self.channels = check_integer("channels", channels, at_most=MAX_SOURCES)
        self._penalties = _penalties_of(self.sources)
        system = System.of(self.sources, self._penalties, self.channels, 1)
        self.max_age_is_default = max_age is None
        if max_age is None:
            max_age = default_max_age.choose(system)
        self.max_age = check_integer("max_age", max_age, at_most=MAX_AGE)
        self.system = replace(system, max_age=self.max_age)  # no part of the public interface
        _ = self.system.rates  # which refuses a penalty that overflows
        self.dynamics = self.evaluator = self.solver = SchedulingModel(self.system)
        self._first_behaviour = self._behaviour()

    @classmethod
    def keywords(cls) -> list[str]:
        return ["sources", "channels", "max_age"]

    @property
    def spec(self) -> Json:
        """The JSON form: `Scheduling(**problem.spec)` is the same problem."""
        sources = [entry.copy() for entry in self._entries]
        return {"sources": sources, "channels": self.channels, "max_age": self.max_age}

    def in_words(self) -> str:
        size, channels = len(self.sources), self.channels
        words = f"{size:,} source{'s' * (size > 1)} on {channels:,} channel{'s' * (channels > 1)}"
        words += f", max age {self.max_age:,}"
        if len(self._entries) > _MOST_DESCRIBED:
            return words
        return f"{words}: " + "; ".join(map(_in_words, self._entries))

    def known_to_agents(self) -> Json:
        return {
            "penalties": list(self._penalties),
            "weights": self.system.weights.copy(),
            "costs": self.system.costs.copy(),
            "channels": self.channels,
            "max_age": self.max_age,
        }

    @cached_property
    def _entries(self) -> list[Json]:
        alike = groupby(map(spec_of, self.sources, self._penalties))
        counted = ((entry, len(list(run))) for entry, run in alike)
        return [entry | {"count": count} if count > 1 else entry for entry, count in counted]

    def _part_specs(self) -> list[Json]:
        return [penalty.spec for penalty in self.system.penalties]

    def _objects(self) -> list[object]:
        return list(self.system.penalties)

    def _behaviour(self) -> bytes:
        ages, digest = np.arange(1.0, self.max_age + 1), hashlib.sha256()
        for penalty in self.system.penalties:
            if not is_built_in(penalty) or isinstance(penalty, NumericPenalty):
                digest.update(np.asarray(penalty.rate(ages), dtype=float).tobytes())
        return digest.digest()

    def __reduce__(self) -> tuple[Any, ...]:
        # The copy is given `max_age`, so that it does not search for the default again.
        arguments = self.sources, self.channels, self.max_age
        return Scheduling, arguments, {"max_age_is_default": self.max_age_is_default}

    def __repr__(self) -> str:
        return f"Scheduling({self.in_words()})"


def _penalties_of(sources: tuple[Source, ...]) -> list[Penalty]:
    """One object for all the sources that share a penalty."""
    made: dict[object, Penalty] = {}
    penalties = []
    for place, source in enumerate(sources):
        key = source.penalty if is_built_in(source.penalty) else id(source.penalty)
        if key not in made:
            try:
                made[key] = make_penalty(source.penalty)
            except InputError as error:
                raise InputError(f"source {place} (counting from 0): {error}") from None
        penalties.append(made[key])
    return penalties


def _in_words(entry: Json) -> str:
    count = f"{entry['count']:,} x " if "count" in entry else ""
    numbers = [
        f"{key} {value:g}" for key, value in entry.items() if key not in ("penalty", "count")
    ]
    return count + ", ".join([specs.show(entry.get("penalty", {"name": "linear"})), *numbers])
