"""A problem's list of sources: how it is read, and how it is written as a spec or in words."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby, islice
from typing import Any

from aoi_gym.common import specs
from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError, short_repr, unknown_name_error
from aoi_gym.interfaces.problem import is_built_in
from aoi_gym.penalties import Penalty, make_penalty
from aoi_gym.scheduling.limits import MAX_OUTCOMES, MAX_SOURCES
from aoi_gym.scheduling.markov.building import tables_from_spec, tables_to_spec
from aoi_gym.scheduling.markov.built_in import built_in_source
from aoi_gym.scheduling.markov.source import MarkovSource, source_from_tables
from aoi_gym.scheduling.plain.source import KEYS, Source, spec_of

AnySource = Source | MarkovSource

# A spec holds a user's own source as the model "tables". Those can be large, so a later entry for
# the same source only refers to the first, by its position in the list.
_TABLES, _SAME_AS = "tables", "same_as"
_MAX_SHOWN_LENGTH = 60


def listed_entries(entries: Any) -> list[Any]:
    """Copy the `sources` argument into a list, with a dictionary for each mapping."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise InputError(
            f"sources must be a list, as in [{{'loss': 0.1}}], not {short_repr(entries)}"
        )
    # One entry too many is enough for the refusal, even if the entries never end.
    first_entries = islice(entries, MAX_SOURCES + 1)
    return [dict(entry) if isinstance(entry, Mapping) else entry for entry in first_entries]


def make_sources(entries: list[Any], max_age: int | None) -> tuple[AnySource, ...]:
    """Read a list of sources, and of mappings of their keywords, which may have a `count`."""
    reader = _EntryReader(max_age)
    sources: list[AnySource] = []
    for position, entry in enumerate(entries):
        try:
            source, count = reader.read(entry)
        except InputError as error:
            message = str(error).removeprefix("a source's ")
            raise InputError(f"source {position} (counting from 0): {message}") from None
        if len(sources) + count > MAX_SOURCES:
            raise InputError(f"there are more sources than the limit of {MAX_SOURCES:,}")
        sources += [source] * count
    if not sources:
        raise InputError("sources must hold at least one source")
    return tuple(sources)


class _EntryReader:
    """Reads the entries of a list in order, and builds each distinct built-in source only once."""

    def __init__(self, max_age: int | None) -> None:
        self._max_age = max_age
        self._earlier: list[AnySource] = []
        self._built: dict[object, MarkovSource] = {}
        self._outcomes = 0

    def read(self, entry: Any) -> tuple[AnySource, int]:
        """Return an entry's source, and how many of it there are."""
        if isinstance(entry, Mapping):
            source = self._from_keywords({k: v for k, v in entry.items() if k != "count"})
            count = check_integer("count", entry.get("count", 1))
        elif isinstance(entry, MarkovSource) and entry.keywords and entry.max_age != self._max_age:
            # A built-in source from another problem takes this one's max_age, if there is one.
            if self._max_age is None:
                source, count = source_from_tables(entry.tables), 1
            else:
                source, count = self._built_in(entry.keywords), 1
        elif isinstance(entry, AnySource):
            source, count = entry, 1
        else:
            raise InputError(
                "it must be a Source, a MarkovSource or a mapping of a source's keys, not "
                f"{short_repr(entry)}"
            )
        self._earlier.append(source)
        return source, count

    def _from_keywords(self, keywords: Json) -> AnySource:
        if keywords.keys() == {_SAME_AS}:
            last = len(self._earlier) - 1
            return self._earlier[
                check_integer(_SAME_AS, keywords[_SAME_AS], at_least=0, at_most=last)
            ]
        if keywords.get("model") == _TABLES:
            del keywords["model"]
            return source_from_tables(tables_from_spec(keywords))
        if "model" in keywords:
            return self._built_in(keywords)
        for key in keywords:
            if key not in KEYS:
                raise unknown_name_error("key", key, (*KEYS, "count", "model"))
        return Source(**keywords)

    def _built_in(self, keywords: Json) -> MarkovSource:
        key = tuple((name, _identity(value)) for name, value in keywords.items())
        if key not in self._built:
            self._built[key] = source = built_in_source(keywords, self._max_age)
            self._outcomes += len(source.tables.weights)
            require_few_outcomes(self._outcomes)
        return self._built[key]


class _SameObject:
    """A key that stands for one object, and keeps it alive so that its id stays its own."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and other._value is self._value


def _identity(value: Any) -> object:
    """Return a key that is equal for two values only if they are sure to mean the same."""
    if isinstance(value, list | tuple):
        return tuple(map(_identity, value))
    if isinstance(value, dict):
        return frozenset((key, _identity(item)) for key, item in value.items())
    return repr(value) if isinstance(value, str | int | float) else _SameObject(value)


def require_few_outcomes(outcomes: int) -> None:
    """Refuse a problem whose distinct sources have too many outcomes in all."""
    if outcomes > MAX_OUTCOMES:
        raise InputError(
            f"the distinct sources are past the limit of {MAX_OUTCOMES:,} outcomes in all; lower "
            "max_age, or round their keywords so that more sources are alike"
        )


def plain_penalties(sources: Sequence[AnySource]) -> list[Any]:
    """Return each plain source's `Penalty`, as one object where shared, and None for the others."""
    made: dict[object, Penalty] = {}
    penalties: list[Penalty | None] = []
    for position, source in enumerate(sources):
        if isinstance(source, MarkovSource):
            penalties.append(None)
            continue
        key = source.penalty if is_built_in(source.penalty) else id(source.penalty)
        if key not in made:
            try:
                made[key] = make_penalty(source.penalty)
            except InputError as error:
                raise InputError(f"source {position} (counting from 0): {error}") from None
        penalties.append(made[key])
    return penalties


def group_entries(sources: Sequence[AnySource], penalties: Sequence[Any]) -> list[tuple[Any, int]]:
    """Merge neighbouring sources that are equal, and return each group's entry and its count.

    An entry is a source's keywords, or the `MarkovSource` itself if it has none.
    """
    entries = (
        spec_of(source, penalty) if isinstance(source, Source) else source.keywords or source
        for source, penalty in zip(sources, penalties, strict=True)
    )
    return [(entry, len(list(run))) for entry, run in groupby(entries)]


def entries_to_spec(entries: Sequence[tuple[Any, int]]) -> list[Json]:
    """Return the JSON form of what `group_entries` gives."""
    first_positions: dict[MarkovSource, int] = {}
    listed = []
    for position, (entry, count) in enumerate(entries):
        if not isinstance(entry, MarkovSource):
            keywords = entry
        elif first_positions.setdefault(entry, position) < position:
            keywords = {_SAME_AS: first_positions[entry]}
        else:
            keywords = {"model": _TABLES} | tables_to_spec(entry.tables)
        listed.append(keywords | ({"count": count} if count > 1 else {}))
    return listed


def entry_in_words(entry: Any, count: int = 1) -> str:
    """Describe one of the entries that `group_entries` gives. Different entries look different."""
    times = f"{count:,} x " if count > 1 else ""
    if isinstance(entry, MarkovSource):
        states = f"{len(entry.states):,} states of ({', '.join(entry.names)})"
        return f"{times}{states} [{entry.tables.digest[:6]}]"
    model = [entry["model"]] if "model" in entry else []
    penalty = specs.show(entry.get("penalty", {"name": "linear"}))
    others = [f"{k} {_show(v)}" for k, v in entry.items() if k not in ("model", "penalty")]
    return times + ", ".join([*model, penalty, *others])


def _show(value: Any) -> str:
    if not isinstance(value, list):
        return f"{value:g}"
    text = repr(value).replace(" ", "")
    is_short = len(text) <= _MAX_SHOWN_LENGTH
    return text if is_short else f"[{hashlib.sha256(text.encode()).hexdigest()[:6]}]"
