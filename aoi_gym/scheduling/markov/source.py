"""The public class for a source that is any finite Markov decision process."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.scheduling.markov.building import tables_from_matrices
from aoi_gym.scheduling.markov.exploring import Step, explore
from aoi_gym.scheduling.markov.tables import SourceStructure, SourceTables


class MarkovSource:
    """A source with a state of your own, for a `Scheduling` problem.

    The constructor calls `step` for each reachable state and each action, and keeps only tables of
    the outcomes. A problem can therefore be saved and loaded without any code. `step` must list
    every outcome, and not draw one at random. Up to 200 calls are repeated to check this.

    Args:
        step: A function of a state and an action that yields (probability, next state, penalty)
            for each way in which the slot can end. Action 0 waits, and any other takes a channel.
            The probabilities must sum to 1 within 1e-8, and an outcome of probability 0 reaches
            nothing. A penalty must not be negative.
        start: The first state. A state is a number or a tuple of numbers.
        actions: The number of actions, including waiting.
        names: A name for each component of the state, which pictures use. The `max-age` policy and
            `simulate` look for one named "age".

    Raises:
        InputError: If `step` raises an exception, yields something invalid or is seen to be random,
            if two states are the same in float32, or if there are over 250,000 states or 4,000,000
            outcomes.

    Example:
        >>> def step(age, action):
        ...     success = 0.5 if action == 1 else 0.0
        ...     yield success, 1, 1
        ...     yield 1 - success, min(age + 1, 50), min(age + 1, 50)
        >>> source = aoi_gym.MarkovSource(step, start=1, names=["age"])
        >>> source.states.shape
        (50, 1)
        >>> round(aoi_gym.solve(aoi_gym.Scheduling([source])).average_penalty, 6)
        2.0
    """

    # These are not part of the public interface. A built-in source also keeps the keywords and the
    # `max_age` that it was made from, so that a problem file can name it in a line.
    tables: SourceTables
    keywords: Json | None = None
    max_age: int | None = None

    def __init__(
        self, step: Step, start: Any, actions: int = 2, names: Sequence[str] | None = None
    ) -> None:
        self.tables = explore(step, [(start, 1.0)], actions, names)

    @classmethod
    def from_matrices(
        cls, transitions: Any, penalties: Any, start: int = 0, names: Sequence[str] | None = None
    ) -> Self:
        """Make a source from a transition matrix for each action, such as a restless bandit's arm.

        A state is the number of its row, and every row is a state, even if it cannot be reached.

        Args:
            transitions: Probabilities indexed by [action][state][next state]. Each matrix may be
                dense or sparse, and its rows must sum to 1 within 1e-8. Action 0 waits.
            penalties: Non-negative numbers indexed by [action][state]. If you have rewards,
                subtract each from their maximum.
            start: The first state.
            names: A list with one name for the state.

        Returns:
            The source.

        Raises:
            InputError: If the shapes do not match, or a probability or a penalty is invalid.
        """
        source = cls.__new__(cls)
        source.tables = tables_from_matrices(transitions, penalties, start, names)
        return source

    @property
    def states(self) -> Array:
        """The states in sorted order, as a read-only array of shape (states, components)."""
        return self.tables.structure.states

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each component of a state."""
        return self.tables.structure.names

    @property
    def actions(self) -> int:
        """The number of actions, including waiting."""
        return self.tables.structure.actions

    def whittle_indices(self) -> Array:
        """Compute Whittle's indices under the long-run average penalty, and check indexability.

        A state's index is the price of a send at which waiting there becomes optimal. The source
        is indexable if waiting then stays optimal at every higher price.

        Returns:
            An index for each of `states`. It is infinite where a single choice decides for ever
            which recurrent class the source ends in, since no price outweighs that.

        Raises:
            InputError: If the source is not indexable, or has more than two actions or more than
                10,000 states.
        """
        return self.tables.whittle_indices()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MarkovSource) and self.tables.digest == other.tables.digest

    def __hash__(self) -> int:
        return hash(self.tables.digest)

    def __repr__(self) -> str:
        names = ", ".join(self.names)
        return f"MarkovSource({len(self.states):,} states of ({names}), {self.actions} actions)"


def source_from_tables(tables: SourceTables) -> MarkovSource:
    """Wrap tables that have already been checked."""
    source = MarkovSource.__new__(MarkovSource)
    source.tables = tables
    return source


def source_from_counts(structure: SourceStructure, counts: Array) -> MarkovSource:
    """Estimate a source from its structure and a positive count for each of its outcomes.

    Each outcome's probability is in proportion to its count, and all the starts are equally likely.
    """
    counts = np.asarray(counts, dtype=float)
    if counts.shape != structure.penalties.shape or not (counts > 0).all():
        raise ValueError("each outcome needs a positive count, so add a prior to what was seen")
    probabilities = counts / np.bincount(structure.rows, counts)[structure.rows]
    starts = np.full(len(structure.starts), 1 / len(structure.starts))
    return source_from_tables(SourceTables(structure, probabilities, starts))
