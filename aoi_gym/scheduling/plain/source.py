"""One of the sources that share the channels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_integer, check_number
from aoi_gym.common.errors import InputError, short_repr, unknown_name_error
from aoi_gym.penalties import Penalty, make_penalty

MAX_SOURCES = 100_000
_LEAST_CHANCE = 1e-6  # of a delivery, or of being ready


@dataclass(frozen=True)
class Source:
    """A source whose age costs `weight` times its `penalty` in every slot.

    In each slot it is ready with the chance `arrival`. If it is ready and picked, it pays `cost`
    and sends an update, which is lost with the chance `loss`. The penalty is a spec, a
    non-decreasing function of the age, or a `Penalty`.
    """

    penalty: Any = "linear"
    weight: float = 1.0
    loss: float = 0.0
    arrival: float = 1.0
    cost: float = 0.0

    def __post_init__(self) -> None:
        try:
            checked = {
                # A function is prepared by the problem, once for all the sources that share it.
                "penalty": self.penalty if callable(self.penalty) else _penalty(self.penalty),
                "weight": check_number("weight", self.weight, at_least=0, at_most=1e100),
                "loss": check_number("loss", self.loss, at_least=0, below=1),
                "arrival": check_number("arrival", self.arrival, above=0, at_most=1),
                "cost": check_number("cost", self.cost, at_least=0, at_most=1e100),
            }
            check_number("1 - loss", 1 - self.loss, at_least=_LEAST_CHANCE)
            check_number("arrival", self.arrival, at_least=_LEAST_CHANCE)
        except InputError as error:
            raise InputError(f"a source's {error}") from None
        for name, value in checked.items():
            object.__setattr__(self, name, value)


KEYS = [field.name for field in fields(Source)]
_DEFAULTS = {field.name: field.default for field in fields(Source)}


def _penalty(spec: Any) -> Penalty:
    try:
        return make_penalty(spec)
    except InputError as error:
        raise InputError(f"penalty: {error}") from None


def make_sources(entries: Iterable[Source | Mapping[str, Any]]) -> tuple[Source, ...]:
    """From sources, and from mappings of their keywords, which may add a `count` of them."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise InputError(
            f"sources must be a list, as in [{{'loss': 0.1}}], not {short_repr(entries)}"
        )
    sources: list[Source] = []
    for place, entry in enumerate(entries):
        try:
            source, count = _source_and_count(entry)
        except InputError as error:
            message = str(error).removeprefix("a source's ")
            raise InputError(f"source {place} (counting from 0): {message}") from None
        if len(sources) + count > MAX_SOURCES:
            raise InputError(f"there are more sources than the limit of {MAX_SOURCES:,}")
        sources += [source] * count
    if not sources:
        raise InputError("sources must hold at least one source")
    return tuple(sources)


def _source_and_count(entry: Any) -> tuple[Source, int]:
    if isinstance(entry, Source):
        return entry, 1
    if not isinstance(entry, Mapping):
        raise InputError(f"it must be a Source or a mapping of its keys, not {short_repr(entry)}")
    for key in entry:
        if key not in (*KEYS, "count"):
            raise unknown_name_error("key", key, (*KEYS, "count"))
    keywords = {key: value for key, value in entry.items() if key != "count"}
    return Source(**keywords), check_integer("count", entry.get("count", 1))


def spec_of(source: Source, penalty: Penalty) -> Json:
    """The keywords that differ from their defaults."""
    given = vars(source) | {"penalty": penalty.spec}
    defaults = _DEFAULTS | {"penalty": {"name": "linear"}}
    return {key: value for key, value in given.items() if value != defaults[key]}
