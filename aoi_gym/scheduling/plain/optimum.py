"""The solution of a problem of plain sources: the optimum, or the bound if it is too large."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Mask
from aoi_gym.common.errors import warn
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.scheduling import chain
from aoi_gym.scheduling.notes import bound_note, given_up_notes, name_sources
from aoi_gym.scheduling.optimum import SchedulingOptimum
from aoi_gym.scheduling.plain import iteration
from aoi_gym.scheduling.plain.max_age import rises_after
from aoi_gym.scheduling.plain.policies import AgePolicy, TabularPolicy
from aoi_gym.scheduling.plain.relaxation import PlainRelaxation
from aoi_gym.scheduling.plain.system import PlainSystem, ages_and_readiness

# A source is overdue once its age is _OVERDUE_CYCLES times its usual time between deliveries. It is
# starved if it is overdue and left unpicked in over _STARVED_SHARE of the slots when it is ready.
_OVERDUE_CYCLES = 20
_STARVED_SHARE = 0.25

_CLOSED_FORM_ERROR = 1e-12


def solve(system: PlainSystem) -> "Bound":
    """Solve a problem exactly if it is small or has a channel for each source, or else bound it."""
    relaxation = PlainRelaxation(system)
    if system.channels < system.size and system.is_small:
        values = iteration.iterate(system)
        best = PolicyValue(values.average, values.average, 1.0, values.error)
        optimum: Bound = Exact(best, system.action_layout, system, relaxation, values)
    else:
        best = PolicyValue(relaxation.bound, relaxation.bound, 1.0, _CLOSED_FORM_ERROR)
        optimum = Bound(best, system.action_layout, system, relaxation)
    for note in optimum.max_age_notes:
        warn(note)
    return optimum


@dataclass
class Bound(SchedulingOptimum):
    """The Lagrangian bound, with Whittle's policy. With a channel for each source it is optimal."""

    system: PlainSystem
    relaxation: PlainRelaxation

    @cached_property
    def policy(self) -> AgePolicy:
        return self.relaxation.whittle()

    @property
    def is_exact(self) -> bool:
        """Whether this is the optimum itself, and not only a bound on it."""
        return self.system.channels >= self.system.size

    def solution_fields(self) -> Json:
        system, notes = self.system, self.max_age_notes
        if not self.is_exact:
            sources = f"{system.size:,} sources with max_age={system.max_age:,}"
            notes = [bound_note(f"{sources} are too many states for the exact optimum"), *notes]
        return {"bound": self.relaxation.bound, "exact": self.is_exact, "notes": tuple(notes)}

    def notes(self, occupancy: OccupancyMeasure) -> list[str]:
        starved = self._starved(occupancy)
        if starved.any():  # Only then is it worth finding out what the optimal policy does.
            starved &= ~self._given_up
        if not starved.any():
            return []
        note = (
            f"the policy starves {name_sources(starved)}: far overdue and ready, yet left unpicked"
        )
        oldest = occupancy.observations[:, np.flatnonzero(starved)].max(axis=0)
        if (oldest < self.system.max_age).any():
            note += "; the ages had not reached max_age, so the true gap may be larger still"
        return [note]

    @cached_property
    def max_age_notes(self) -> list[str]:
        """A warning if the optimum gives up a source whose penalty `max_age` has cut short."""
        system = self.system
        rises = np.array([rises_after(penalty, system.max_age) for penalty in system.penalties])
        is_cut_short = rises[system.penalty_of] & (system.weights > 0)
        if not is_cut_short.any():
            return []
        return given_up_notes(is_cut_short & self._given_up, system.max_age)

    @cached_property
    def _given_up(self) -> Mask:
        """The sources that the optimum itself starves."""
        return self.relaxation.is_given_up()

    def _regrets(self, observations: Array, picks: Mask) -> Array:
        ages, ready = ages_and_readiness(observations, self.system.size, self.system.max_age)
        return self.relaxation.regrets(ages, ready, picks)

    @cached_property
    def _overdue_ages(self) -> Array:
        usual_cycles = self.relaxation.cycle_lengths(self.relaxation.thresholds)
        return np.minimum(_OVERDUE_CYCLES * usual_cycles, self.system.max_age)

    def _starved(self, occupancy: OccupancyMeasure) -> Mask:
        system = self.system
        ages, flags = np.split(occupancy.observations, [system.size], axis=1)
        is_refused = (ages >= self._overdue_ages) & ~occupancy.decisions.astype(bool)
        if flags.size:
            is_refused &= flags > 0
        refused_shares = np.einsum("i,ij->j", occupancy.shares, is_refused)
        return refused_shares > _STARVED_SHARE * system.arrivals


@dataclass
class Exact(Bound):
    """The optimum from value iteration, with the optimal policy as a table."""

    values: iteration.Values

    @cached_property
    def policy(self) -> AgePolicy:
        system = self.system
        senders = iteration.best_senders(system, self.values).ravel()
        return TabularPolicy.of(
            senders, system.size, system.channels, system.max_age, system.sporadic
        )

    @property
    def is_exact(self) -> bool:
        return True

    @cached_property
    def _given_up(self) -> Mask:
        # The optimum exceeds the bound by its mean regret in the relaxed problem. Starving a source
        # would add at least this much regret, which usually rules it out without building a chain.
        advantages = self.relaxation.advantages(np.ceil(self._overdue_ages).astype(np.intp))
        least_regret = (_STARVED_SHARE * self.system.arrivals * advantages).min()
        if least_regret > self.values.average * (1 + self.values.error) - self.relaxation.bound:
            return np.zeros(self.system.size, dtype=bool)
        occupancy = chain.score(self.system, self.policy.picks).occupancy
        assert occupancy
        return self._starved(occupancy)

    def _regrets(self, observations: Array, picks: Mask) -> Array:
        ages, ready = ages_and_readiness(observations, self.system.size, self.system.max_age)
        best = self.policy.picks(self.system.observations(ages, ready))
        return (self._action_values(ages, picks & ready) - self._action_values(ages, best)).clip(0)

    def _action_values(self, ages: Indices, sent: Mask) -> Array:
        rows, next_states, probabilities = self.system.outcomes(ages, sent)
        expected = np.bincount(rows, probabilities * self.values.of_new_ages.take(next_states))
        return expected + sent @ self.system.costs
