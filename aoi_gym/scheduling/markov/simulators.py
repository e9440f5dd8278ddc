"""Simulators of Markov sources. Each step draws one outcome for each source from its tables."""

from bisect import bisect_right
from itertools import chain, compress

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Mask
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.scheduling.markov.system import MarkovSystem
from aoi_gym.scheduling.markov.tables import SourceTables

_Outcome = tuple[int, list[float], float]
"""The next state's first row, that state's components, and the penalty."""

_DRAWS_AHEAD = 256  # NumPy draws this many random numbers in the time of a few single ones.


class Sampler:
    """The tables of all the kinds of source, joined so that one lookup serves every source.

    A *row* is a state with an action, as in `tables.py`. States, rows and outcomes are numbered
    across the kinds, one kind after another. A uniform random number selects the first outcome of a
    row whose threshold is above that number.

    Attributes:
        first_rows: For each state, its row with the action 0.
        offsets: The position of each row's first outcome, and then the number of outcomes.
        thresholds: For each outcome, the sum of its row's probabilities up to and including it.
            That of a row's last outcome is above 1, so that rounding cannot lead past it.
        next_states: The next state of each outcome.
        penalties: The penalty of each outcome.
        search_steps: The strides of a binary search within a row, such as 8, 4, 2. The last
            stride, of 1, is taken separately.
        senders: The (source, action) that each entry of the simulators' `picks` stands for.
        listed_rows: The rows that single simulators have needed so far, as Python lists.
    """

    def __init__(self, system: MarkovSystem) -> None:
        self.system = system
        structures = [kind.structure for kind in system.kinds]
        sizes = [len(structure.states) for structure in structures]
        actions = np.repeat([structure.actions for structure in structures], sizes)
        counts = np.concatenate([np.diff(structure.offsets) for structure in structures])
        self._first_states = np.cumsum(sizes) - sizes
        by_kind = zip(structures, self._first_states, strict=True)

        self.first_rows = np.cumsum(actions) - actions
        self.offsets = np.append(0, np.cumsum(counts))
        self.thresholds = np.concatenate([_thresholds(kind) for kind in system.kinds])
        self.next_states = np.concatenate([own.next_states + first for own, first in by_kind])
        self.penalties = np.concatenate([structure.penalties for structure in structures])
        halvings = int(counts.max() - 1).bit_length()
        self.search_steps = [2**power for power in range(halvings - 1, 0, -1)]

        layout = system.action_layout
        self.senders = list(zip(layout.source_of.tolist(), layout.action_of.tolist(), strict=True))
        self.listed_rows: dict[int, tuple[list[float], list[_Outcome]]] = {}

    def list_row(self, row: int) -> tuple[list[float], list[_Outcome]]:
        """Add a row to `listed_rows`, and return its thresholds and its outcomes."""
        own = slice(self.offsets[row], self.offsets[row + 1])
        states, penalties = self.next_states[own], self.penalties[own].tolist()
        outcomes = zip(
            self.first_rows[states].tolist(), self.components(states), penalties, strict=True
        )
        self.listed_rows[row] = self.thresholds[own].tolist(), list(outcomes)
        return self.listed_rows[row]

    def components(self, states: Indices) -> list[list[float]]:
        """Return the components of each of some states."""
        kinds = self._first_states.searchsorted(states, side="right") - 1
        numbers, tables = states - self._first_states[kinds], self.system.state_space.states
        return [tables[kind][number].tolist() for kind, number in zip(kinds, numbers, strict=True)]

    def draw_starts(self, rng: np.random.Generator, count: int) -> Indices:
        """Return a row of start states for each of `count` environments."""
        system = self.system
        states = np.empty((count, system.size), dtype=np.intp)
        for number, kind in enumerate(system.kinds):
            sources, starts = np.flatnonzero(system.kind_of == number), kind.structure.starts
            if len(starts) > 1:
                starts = rng.choice(starts, (count, len(sources)), p=kind.start_probabilities)
            states[:, sources] = starts
        # This offset is the first state of each source's kind, and not a row in this class's sense.
        return states + system.state_space.first_rows


def _thresholds(tables: SourceTables) -> Array:
    """Return the cumulative probabilities within each row.

    One cumulative sum over all the rows would lose precision. Instead, each pass doubles the number
    of terms that have been summed.
    """
    structure, thresholds = tables.structure, tables.probabilities.copy()
    lag = 1
    while (same_row := structure.rows[lag:] == structure.rows[:-lag]).any():
        thresholds[lag:] += same_row * thresholds[:-lag]
        lag *= 2
    thresholds[structure.offsets[1:] - 1] = np.inf
    return thresholds


class SingleSimulator:
    """One environment. It steps on Python lists, which are quicker than arrays at this size."""

    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        self._sampler, self._rng = sampler, rng
        (states,) = sampler.draw_starts(rng, 1)
        self._first_rows: list[int] = sampler.first_rows[states].tolist()
        self._observation = list(chain.from_iterable(sampler.components(states)))
        self._draws: list[float] = []  # These were drawn ahead, and the next to use is the last.

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng, self._draws = rng, []

    def observations(self) -> Array:
        return np.array(self._observation, np.float32)

    def step(self, picks: list[bool]) -> Json:
        sampler, rows = self._sampler, self._first_rows
        if len(self._draws) < len(rows):
            self._draws[:0] = self._rng.random(len(rows) + _DRAWS_AHEAD)[::-1].tolist()
        draw = self._draws.pop
        for source, action in compress(sampler.senders, picks):
            rows[source] += action
        first_rows, observation, penalties = [], [], []
        for row in rows:
            thresholds, outcomes = sampler.listed_rows.get(row) or sampler.list_row(row)
            first_row, components, penalty = outcomes[bisect_right(thresholds, draw())]
            first_rows.append(first_row)
            observation += components
            penalties.append(penalty)
        self._first_rows, self._observation = first_rows, observation
        info = step_info(sum(penalties), interval=1.0, elapsed=1.0)
        info["penalties"] = np.array(penalties)
        return info


class BatchSimulator:
    """Many environments at once, with a row for each environment and a column for each source."""

    def __init__(self, sampler: Sampler, rng: np.random.Generator, count: int) -> None:
        self._sampler, self._rng = sampler, rng
        self._states = sampler.draw_starts(rng, count)

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def observations(self) -> Array:
        return self._sampler.system.state_space.observations_at(self._states)

    def step(self, picks: Mask) -> Json:
        sampler, thresholds = self._sampler, self._sampler.thresholds
        actions = sampler.system.action_layout.source_actions(picks)
        rows = sampler.first_rows.take(self._states) + actions
        # Each draw finds its outcome by a binary search, which never looks past its own row.
        outcomes, lasts = sampler.offsets.take(rows), sampler.offsets[1:].take(rows) - 1
        draws = self._rng.random(rows.shape)
        for step in sampler.search_steps:
            skipped = np.minimum(outcomes + (step - 1), lasts)
            outcomes += step * (thresholds.take(skipped) <= draws)
        outcomes += thresholds.take(outcomes) <= draws
        self._states = sampler.next_states.take(outcomes)
        penalties = sampler.penalties.take(outcomes)
        # This product is quicker than a sum of short rows.
        totals = penalties @ np.ones(penalties.shape[1])
        info = step_info(totals, np.ones(len(rows)), np.ones(len(rows)))
        info["penalties"] = penalties
        return info
