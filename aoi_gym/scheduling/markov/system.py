"""A problem with Markov sources as tables, which is the form that its solvers and simulators use.

A *joint state* holds a state of each source. It is numbered by its flat index in an array that has
an axis for each source, as `np.ravel_multi_index` gives it. A *joint action* holds an action for
each source, and its *code* is a number that is made in the same way. An argument called `numbers`
has a column for each source, which holds the position of its state in that source's table.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_gym.common.aliases import Array, Indices, Mask, Policy
from aoi_gym.scheduling import limits
from aoi_gym.scheduling.actions import ActionLayout
from aoi_gym.scheduling.chain import Slots
from aoi_gym.scheduling.grouping import group_by
from aoi_gym.scheduling.markov.state_space import StateSpace
from aoi_gym.scheduling.markov.tables import SourceTables

_MAX_TRANSITIONS = 5 * 10**7  # This limits the memory that the chain of one policy takes.
_MAX_CODE = 2**53  # A policy file must hold each joint action's code exactly.


class MarkovSystem:
    """The sources of a problem that has at least one Markov source.

    Args:
        sources: The tables of each source, including any plain ones.
        channels: How many sources may send in one slot.
        is_plain: Which of the sources were given as a plain `Source`.
        is_cut_short: Which sources have a penalty that would rise further without `max_age`.
        max_age: The problem's `max_age`, if it has one.

    Attributes:
        kinds: The distinct tables. Work on a source is done once for each kind.
        kind_of: The kind of each source.
        actions: The number of actions of each source, including waiting.
    """

    def __init__(
        self,
        sources: Sequence[SourceTables],
        channels: int,
        is_plain: Mask,
        is_cut_short: Mask,
        max_age: int | None,
    ) -> None:
        self.kinds, self.kind_of = group_by(lambda source: source.digest, sources)
        self.sources = [self.kinds[kind] for kind in self.kind_of]
        self.size, self.channels, self.max_age = len(sources), channels, max_age
        self.is_plain, self.is_cut_short = is_plain, is_cut_short
        self.state_space = StateSpace([kind.structure.states for kind in self.kinds], self.kind_of)
        self.actions = np.array([source.structure.actions for source in sources])
        self.action_layout = ActionLayout(self.actions - 1, channels)

    def columns_named(self, name: str) -> Indices:
        """Return each source's column of an observation with this name, or -1 if it has none."""
        all_names = [kind.structure.names for kind in self.kinds]
        positions = np.array([names.index(name) if name in names else -1 for names in all_names])
        own = positions[self.kind_of]
        return np.where(own < 0, -1, self.state_space.first_columns + own)

    @cached_property
    def ready_columns(self) -> Indices:
        """Each plain source's column for whether it is ready, or -1 for a source that has none."""
        return np.where(self.is_plain, self.columns_named("ready"), -1)

    @cached_property
    def depth(self) -> int:
        """The most slots that any source needs to reach one of its states from its start."""
        depths = []
        for kind in self.kinds:
            structure = kind.structure
            origins = structure.rows // structure.actions
            shape = (len(structure.states),) * 2
            graph = sparse.csr_matrix((kind.weights, (origins, structure.next_states)), shape=shape)
            slots = csgraph.dijkstra(
                graph, indices=structure.starts, unweighted=True, min_only=True
            )
            depths.append(slots[np.isfinite(slots)].max())
        return int(max(depths))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with a value for each joint state."""
        return tuple(self.state_space.sizes.tolist())

    @property
    def joint_size(self) -> int:
        """The number of joint states."""
        return math.prod(self.shape)

    @cached_property
    def is_small(self) -> bool:
        """Whether the problem is small enough for an exact optimum."""
        if self.size > limits.MAX_EXACT_SOURCES or math.prod(self.actions.tolist()) > _MAX_CODE:
            return False
        # Only a plain source's readiness gives a source more than one start.
        patterns = math.prod(len(source.structure.starts) for source in self.sources)
        # Entry k of this polynomial product is the number of joint actions with k senders.
        by_senders = reduce(np.convolve, (np.array([1, actions - 1]) for actions in self.actions))
        decisions = int(np.sum(by_senders[: self.channels + 1]))
        return limits.is_small(self.joint_size // patterns, patterns, decisions)

    @cached_property
    def can_integrate(self) -> bool:
        """Whether a policy's chain is small enough to be built, as an exact score needs."""
        return self.is_small and self.joint_size * self.mean_branching <= _MAX_TRANSITIONS

    @cached_property
    def mean_branching(self) -> float:
        """About how many joint states can follow one, when the channels are all in use."""
        waiting, sending = [], []
        for source in self.sources:
            counts = np.diff(source.transitions.indptr).reshape(source.costs.shape)
            waiting.append(counts[:, 0].mean())
            sending.append(counts.max(axis=1).mean())
        # The channels go to the sources whose number of next states a send multiplies most.
        factors = np.sort(np.divide(sending, waiting))[-self.channels :]
        return float(np.prod(waiting) * np.prod(factors))

    def joint_actions(self) -> list[tuple[int, ...]]:
        """List the joint actions that fit the channels. The first one waits everywhere."""
        listed: list[tuple[int, ...]] = [()]
        for actions in self.actions:
            listed = [
                (*earlier, action)
                for earlier in listed
                for action in range(actions if np.count_nonzero(earlier) < self.channels else 1)
            ]
        return listed

    def joint_start(self) -> tuple[Indices, Array]:
        """Return the joint states in which the problem may start, and their probabilities."""
        starts = np.ix_(*(source.structure.starts for source in self.sources))
        shares = reduce(np.multiply.outer, (source.start_probabilities for source in self.sources))
        return np.ravel(np.ravel_multi_index(starts, self.shape)), shares.ravel()

    def source_states(self, joint_states: Indices) -> Indices:
        """Return a row for each joint state, with the number of each source's state."""
        return np.stack(np.unravel_index(joint_states, self.shape), axis=1)

    def slots(self, states: Indices, policy: Policy) -> Slots:
        """List how a slot can go from each of some joint states, under a decision rule."""
        numbers = self.source_states(states)
        observations = self.state_space.observations(numbers)
        picks = np.asarray(policy(observations), dtype=bool)
        actions = self.action_layout.source_actions(picks)
        origins, certain = np.arange(len(states)), np.ones(len(states))
        costs = self.costs(numbers, actions)
        return Slots(observations, picks, origins, certain, costs, *self.outcomes(numbers, actions))

    def costs(self, numbers: Indices, actions: Indices) -> Array:
        """Return the expected penalty of some slots, from rows of states and rows of actions."""
        by_source = zip(self.sources, numbers.T, actions.T, strict=True)
        return np.sum([source.costs[states, own] for source, states, own in by_source], axis=0)

    def outcomes(self, numbers: Indices, actions: Indices) -> tuple[Indices, Indices, Array]:
        """List every way in which some slots can end, from rows of states and rows of actions.

        Returns:
            For each outcome, the row of its slot, the next joint state, and the probability.
        """
        slots = np.arange(len(numbers))
        next_states, probabilities = np.zeros(len(slots), dtype=np.intp), np.ones(len(slots))
        for source, rows in zip(self.sources, (numbers * self.actions + actions).T, strict=True):
            # Each outcome so far splits into one for each of this source's next states.
            matrix = source.transitions
            firsts = matrix.indptr[rows][slots]
            counts = matrix.indptr[rows + 1][slots] - firsts
            ends = np.cumsum(counts)
            # This joins the ranges of `counts` matrix entries that begin at `firsts`.
            entries = np.arange(ends[-1]) + (firsts + counts - ends).repeat(counts)
            slots = slots.repeat(counts)
            next_states = (next_states * matrix.shape[1]).repeat(counts) + matrix.indices[entries]
            probabilities = probabilities.repeat(counts) * matrix.data[entries]
        return slots, next_states, probabilities
