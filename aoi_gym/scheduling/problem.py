"""The scheduling problem: some sources, the channels that they share, and the largest age."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.problem import BaseProblem, is_built_in
from aoi_gym.penalties import Penalty, make_penalty
from aoi_gym.penalties.numeric import NumericPenalty
from aoi_gym.scheduling import source_list
from aoi_gym.scheduling.grouping import group_by
from aoi_gym.scheduling.limits import MAX_AGE, MAX_SOURCES
from aoi_gym.scheduling.markov.built_in import plain_tables
from aoi_gym.scheduling.markov.model import MarkovModel
from aoi_gym.scheduling.markov.source import MarkovSource
from aoi_gym.scheduling.markov.state_space import StateSpace
from aoi_gym.scheduling.markov.system import MarkovSystem
from aoi_gym.scheduling.markov.tables import SourceTables
from aoi_gym.scheduling.model import SchedulingModel
from aoi_gym.scheduling.plain import max_age as default_max_age
from aoi_gym.scheduling.plain.model import PlainModel
from aoi_gym.scheduling.plain.source import Source
from aoi_gym.scheduling.plain.system import PlainSystem

_MAX_DESCRIBED_ENTRIES = 5
_plain_numbers = attrgetter("weight", "loss", "arrival", "cost")


class Scheduling(BaseProblem):
    """A problem in which several sources share some channels.

    Time passes in slots. In each slot a scheduler picks at most `channels` of the sources, and its
    aim is the lowest long-run average of the sum of their penalties.

    Args:
        sources: Up to 100,000 sources. Each entry is a plain `Source`, a `MarkovSource`, a
            mapping of the keywords of `Source`, or a mapping whose key "model" names a built-in
            Markov source. A mapping may also have a "count" of sources that are alike.
        channels: How many sources may send in one slot.
        max_age: The age at which the ages of plain and built-in sources stop growing. It has no
            effect on a user's own `MarkovSource`. If all the sources are plain, the default is so
            high that doubling it moves the optimum, or a large problem's bound, by less than 0.01%.
            It must be given if there is a built-in source, or a plain source among Markov sources.

    Attributes:
        sources: A tuple with a `Source` or a `MarkovSource` for each source.
        channels: The number of channels.
        max_age: The largest age, or None if no source needs one and none was given.
        max_age_is_default: Whether `max_age` was chosen for the user. It is not part of the spec.
        has_markov_sources: Whether any source is a `MarkovSource`.

    Raises:
        InputError: If a source is invalid, if `max_age` is needed but missing, or if it is left to
            its default and the sources have no finite optimum.

    Example:
        >>> problem = aoi_gym.Scheduling([{"count": 3}], channels=1, max_age=10)
        >>> round(aoi_gym.solve(problem).average_penalty, 6)
        6.0
    """

    key = "sources"

    def __init__(
        self,
        sources: Iterable[Source | MarkovSource | Mapping[str, Any]],
        channels: int = 1,
        max_age: int | None = None,
    ) -> None:
        if max_age is not None:
            max_age = check_integer("max_age", max_age, at_most=MAX_AGE)
        entries = source_list.listed_entries(sources)
        self.sources = source_list.make_sources(entries, max_age)
        self.channels = check_integer("channels", channels, at_most=MAX_SOURCES)
        self._penalties = source_list.plain_penalties(self.sources)
        self.has_markov_sources = any(penalty is None for penalty in self._penalties)
        self.max_age_is_default = max_age is None and not self.has_markov_sources

        # These are the arguments as they were written. The spec merges entries that are equal.
        self.arguments: Json = {"sources": entries, "channels": self.channels, "max_age": max_age}

        # The system is the form that solvers work on, and is not part of the public interface.
        self.system: Any
        model: SchedulingModel
        if self.has_markov_sources:
            self.system = self._markov_system(max_age)
            model = MarkovModel(self.system)
        else:
            self.system = self._plain_system(max_age)
            model = PlainModel(self.system)
        self.max_age = self.system.max_age
        self.dynamics = self.evaluator = self.solver = model
        self._first_behaviour = self._behaviour()

    def _plain_system(self, max_age: int | None) -> PlainSystem:
        sources = [source for source in self.sources if isinstance(source, Source)]
        system = PlainSystem.of(sources, self._penalties, self.channels, max_age or 1)
        if max_age is None:
            system = replace(system, max_age=default_max_age.choose(system))
        _ = system.rates  # Computing these refuses a penalty that overflows.
        return system

    def _markov_system(self, max_age: int | None) -> MarkovSystem:
        """Tabulate any plain sources, so that all the sources have the same form."""
        made: dict[object, tuple[SourceTables, bool]] = {}
        by_source, digests, outcomes = [], set(), 0
        for position, source in enumerate(self.sources):
            penalty = self._penalties[position]
            key = id(source) if penalty is None else (id(penalty), *_plain_numbers(source))
            if key not in made:
                try:
                    made[key] = _tables_of(source, penalty, max_age)
                except InputError as error:
                    raise InputError(f"source {position} (counting from 0): {error}") from None
                tables, _ = made[key]
                if tables.digest not in digests:
                    digests.add(tables.digest)
                    outcomes += len(tables.weights)
                    source_list.require_few_outcomes(outcomes)
            by_source.append(made[key])
        all_tables, is_cut_short = zip(*by_source, strict=True)
        is_plain = np.array([penalty is not None for penalty in self._penalties])
        return MarkovSystem(all_tables, self.channels, is_plain, np.array(is_cut_short), max_age)

    @classmethod
    def keywords(cls) -> list[str]:
        """List the keywords of the constructor.

        Returns:
            Their names, which are also the keys of a problem file.
        """
        return ["sources", "channels", "max_age"]

    @property
    def spec(self) -> Json:
        """The JSON form: `Scheduling(**problem.spec)` is the same problem."""
        sources = source_list.entries_to_spec(self._entries)
        return {"sources": sources, "channels": self.channels, "max_age": self.max_age}

    def in_words(self) -> str:
        """Describe the problem.

        Returns:
            One line, which lists the sources unless there are many different ones.
        """
        size, channels = len(self.sources), self.channels
        words = f"{size:,} source{'s' * (size > 1)} on {channels:,} channel{'s' * (channels > 1)}"
        if self.max_age is not None:
            words += f", max age {self.max_age:,}"
        if len(self._entries) > _MAX_DESCRIBED_ENTRIES:
            return words
        return f"{words}: " + "; ".join(source_list.entry_in_words(*e) for e in self._entries)

    def known_to_agents(self) -> Json:
        """Say what every agent is told, even on the blind track. This includes no probability.

        Returns:
            For plain sources, their "penalties", "weights" and "costs", with "channels" and
            "max_age". With Markov sources, each source's states, outcomes and penalties as
            "structures", with the "state_space", the "action_layout" and "channels".
        """
        if self.has_markov_sources:
            # Equal structures become one object, which hides whether their probabilities are equal.
            structures = (source.structure for source in self.system.sources)
            distinct, kinds = group_by(lambda structure: structure.digest, structures)
            return {
                "structures": [distinct[kind] for kind in kinds],
                "state_space": StateSpace([structure.states for structure in distinct], kinds),
                "action_layout": self.system.action_layout,
                "channels": self.channels,
            }
        return {
            "penalties": list(self._penalties),
            "weights": self.system.weights.copy(),
            "costs": self.system.costs.copy(),
            "channels": self.channels,
            "max_age": self.max_age,
        }

    @cached_property
    def _entries(self) -> list[tuple[Any, int]]:
        return source_list.group_entries(self.sources, self._penalties)

    @cached_property
    def _distinct_penalties(self) -> list[Penalty]:
        return group_by(id, (penalty for penalty in self._penalties if penalty is not None))[0]

    def _part_specs(self) -> list[Json]:
        return [penalty.spec for penalty in self._distinct_penalties]

    def _objects(self) -> list[object]:
        return list(self._distinct_penalties)

    def _behaviour(self) -> bytes:
        digest = hashlib.sha256()
        for penalty in self._distinct_penalties:
            if not is_built_in(penalty) or isinstance(penalty, NumericPenalty):
                rates = penalty.rate(np.arange(1.0, self.max_age + 1))
                digest.update(np.asarray(rates, dtype=float).tobytes())
        return digest.digest()

    def __reduce__(self) -> tuple[Any, ...]:
        # The copy is given `max_age`, so that it does not search for the default again.
        arguments = self.sources, self.channels, self.max_age
        return Scheduling, arguments, self._origin()

    def _origin(self) -> Json:
        """Return the attributes that say how the problem was given, and not what it is."""
        return {"max_age_is_default": self.max_age_is_default, "arguments": self.arguments}

    def _with_default_max_age(self, max_age: int) -> "Scheduling":
        """Return the problem with another `max_age`, which still counts as chosen for the user."""
        problem = Scheduling(self.sources, self.channels, max_age)
        vars(problem).update(self._origin())
        return problem

    def __repr__(self) -> str:
        return f"Scheduling({self.in_words()})"


def _tables_of(
    source: Source | MarkovSource, penalty: Penalty, max_age: int | None
) -> tuple[SourceTables, bool]:
    """Return a source's tables, and whether its penalty would rise further past `max_age`."""
    if isinstance(source, MarkovSource):
        if source.keywords is None or max_age is None:
            return source.tables, False
        tables, weight = source.tables, source.keywords.get("weight", 1.0)
        penalty = make_penalty(source.keywords.get("penalty", "linear"))
    elif max_age is None:
        raise InputError("a plain source among Markov sources needs the problem's max_age")
    else:
        tables, weight = plain_tables(source, penalty, max_age), source.weight
    return tables, weight > 0 and default_max_age.rises_after(penalty, max_age)
