"""Simulators of Markov sources. Each step draws one outcome for each source from its tables."""

from bisect import bisect_right
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Mask
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.scheduling.markov.system import MarkovSystem
from aoi_gym.scheduling.markov.tables import SourceTables


class Sampler:
    """The tables of all the kinds of source, joined so that one lookup serves every source.

    States, rows and outcomes are numbered across the kinds, one kind after another. A uniform
    random number selects the first outcome of a row whose threshold is above it.

    Attributes:
        first_rows: For each state, its row with the action 0.
        offsets: The position of each row's first outcome, and then the number of outcomes.
        thresholds: For each outcome, the sum of its row's probabilities up to and including it.
            That of a row's last outcome is above 1, so that rounding cannot lead past it.
        next_states: The next state of each outcome.
        penalties: The penalty of each outcome.
    """

    def __init__(self, system: MarkovSystem) -> None:
        self.system = system

    @cached_property
    def arrays(self) -> tuple[Indices, Indices, Array, Indices, Array]:
        """The arrays first_rows, offsets, thresholds, next_states and penalties."""
        structures = [kind.structure for kind in self.system.kinds]
        sizes = [len(structure.states) for structure in structures]
        actions = np.repeat([structure.actions for structure in structures], sizes)
        counts = np.concatenate([np.diff(structure.offsets) for structure in structures])
        first_states = np.cumsum(sizes) - sizes
        next_states = [s.next_states + n for s, n in zip(structures, first_states, strict=True)]
        return (
            np.cumsum(actions) - actions,
            np.append(0, np.cumsum(counts)),
            np.concatenate([_thresholds(kind) for kind in self.system.kinds]),
            np.concatenate(next_states),
            np.concatenate([structure.penalties for structure in structures]),
        )

    @cached_property
    def lists(self) -> list[list[Any]]:
        """The same as lists, and then the components of each state, and the actions' layout."""
        layout = self.system.action_layout
        states = [state for table in self.system.state_space.states for state in table.tolist()]
        senders = list(zip(layout.source_of.tolist(), layout.action_of.tolist(), strict=True))
        return [*(array.tolist() for array in self.arrays), states, senders]

    @cached_property
    def search_steps(self) -> list[int]:
        """The powers of 2 above 1 by which a binary search of the longest row advances."""
        longest = int(np.diff(self.arrays[1]).max())
        return [2**power for power in range((longest - 1).bit_length() - 1, 0, -1)]

    def draw_starts(self, rng: np.random.Generator, count: int) -> Indices:
        """Return a row of start states for each of `count` environments."""
        system = self.system
        states = np.empty((count, system.size), dtype=np.intp)
        for number, kind in enumerate(system.kinds):
            sources, starts = np.flatnonzero(system.kind_of == number), kind.structure.starts
            if len(starts) > 1:
                starts = rng.choice(starts, (count, len(sources)), p=kind.start_probabilities)
            states[:, sources] = starts
        return states + system.state_space.first_rows


def _thresholds(tables: SourceTables) -> Array:
    """Sum the probabilities within each row. One sum over all the rows would lose precision."""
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
        self._states: list[int] = sampler.draw_starts(rng, 1)[0].tolist()

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def observations(self) -> Array:
        components = self._sampler.lists[-2]
        observation = []
        for state in self._states:
            observation += components[state]
        return np.array(observation, np.float32)

    def step(self, picks: list[bool]) -> Json:
        first_rows, offsets, thresholds, next_states, penalties, _, senders = self._sampler.lists
        rows = [first_rows[state] for state in self._states]
        for source, action in compress(senders, picks):
            rows[source] += action
        states, paid = [], []
        for row in rows:
            outcome, last = offsets[row], offsets[row + 1] - 1
            if outcome < last:
                outcome = bisect_right(thresholds, self._rng.random(), outcome, last)
            states.append(next_states[outcome])
            paid.append(penalties[outcome])
        self._states = states
        info = step_info(sum(paid), 1.0, 1.0)
        info["penalties"] = np.array(paid)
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
        sampler = self._sampler
        first_rows, offsets, thresholds, next_states, penalties = sampler.arrays
        rows = first_rows.take(self._states) + sampler.system.action_layout.source_actions(picks)
        outcomes, lasts = offsets.take(rows), offsets[1:].take(rows) - 1
        draws = self._rng.random(rows.shape)
        for step in sampler.search_steps:
            skipped = np.minimum(outcomes + (step - 1), lasts)
            outcomes += step * (thresholds.take(skipped) <= draws)
        outcomes += thresholds.take(outcomes) <= draws
        self._states = next_states.take(outcomes)
        paid, count = penalties.take(outcomes), len(rows)
        info = step_info(paid @ np.ones(paid.shape[1]), np.ones(count), np.ones(count))
        info["penalties"] = paid
        return info
