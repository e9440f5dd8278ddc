"""What solving a scheduling problem gives: the optimum, or for a large problem the bound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Mask
from aoi_gym.common.errors import InputError, warn
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.solver import Optimum
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.scheduling import chain
from aoi_gym.scheduling.actions import picks_of
from aoi_gym.scheduling.plain import iteration, states
from aoi_gym.scheduling.plain.policies import SchedulingPolicy, TabularPolicy
from aoi_gym.scheduling.plain.relaxation import Relaxation
from aoi_gym.scheduling.plain.system import System, ages_and_readiness

_CELLS = 200_000  # steps times sources at a time, which bounds the memory
_OVERDUE = 20  # a source's usual time between deliveries, this many times over
_STARVED = 0.25  # the share of its chances to send that are refused while it is overdue
_MOST_NAMED = 8


def solve(system: System) -> "Bound":
    relaxation = Relaxation(system)
    if system.channels < system.size and states.is_small(system):
        values = iteration.iterate(system)
        point = PolicyValue(values.average, values.average, 1.0, values.error)
        optimum: Bound = Exact(point, system, relaxation, values)
    else:
        optimum = Bound(
            PolicyValue(relaxation.bound, relaxation.bound, 1.0, 1e-12), system, relaxation
        )
    for note in optimum.cap_notes:
        warn(note)
    return optimum


@dataclass
class Bound(Optimum):
    """With a channel for every source, the bound is the optimum."""

    system: System
    relaxation: Relaxation

    @cached_property
    def policy(self) -> SchedulingPolicy:
        return self.relaxation.whittle()

    @property
    def is_exact(self) -> bool:
        return self.system.channels >= self.system.size

    def solution_fields(self) -> Json:
        system, notes = self.system, self.cap_notes
        if not self.is_exact:
            notes = [
                f"{system.size:,} sources with max_age={system.max_age:,} are too many states for "
                "the exact optimum, so this is the Lagrangian bound; the true gap of a policy is "
                "at most its gap to this",
                *notes,
            ]
        return {"bound": self.relaxation.bound, "exact": self.is_exact, "notes": tuple(notes)}

    def regrets(self, observations: Array, actions: Array) -> Array:
        system, seen, actions = self.system, np.asarray(observations), np.asarray(actions)
        if len(seen) != len(actions):
            raise InputError(f"there are {len(seen)} observations but {len(actions)} actions")
        regrets, length = np.zeros(len(seen)), _CELLS // system.size + 1
        for rows in (slice(start, start + length) for start in range(0, len(seen), length)):
            ages, ready = ages_and_readiness(seen[rows], system.size, system.max_age)
            picks = picks_of(actions[rows], len(ages), system.size, system.channels)
            regrets[rows] = self._regrets(ages, ready, picks)
        return regrets

    def notes(self, steps: OccupancyMeasure) -> list[str]:
        starved = self._starved(steps) & ~self._given_up
        if not starved.any():
            return []
        note = f"the policy starves {_named(starved)}: far overdue and ready, yet left unpicked"
        if (steps.observations[:, np.flatnonzero(starved)].max(axis=0) < self.system.max_age).any():
            note += "; the ages had not reached max_age, so the true gap may be larger still"
        return [note]

    @cached_property
    def cap_notes(self) -> list[str]:
        system = self.system
        with np.errstate(all="ignore"):
            far = np.array([penalty.rate(np.array([1e30]))[0] for penalty in system.penalties])
        rises_later = (far > system.rates[:, -1])[system.penalty_of] & (system.weights > 0)
        if not rises_later.any() or not (abandoned := rises_later & self._given_up).any():
            return []
        return [
            f"the optimum gives up {_named(abandoned)}, whose penalty would rise further if ages "
            f"did not stop at max_age={system.max_age}; raise max_age, unless that is meant"
        ]

    @cached_property
    def _given_up(self) -> Mask:
        return self.relaxation.given_up()

    def _regrets(self, ages: Indices, ready: Mask, picks: Mask) -> Array:
        return self.relaxation.regrets(ages, ready, picks)

    def _starved(self, steps: OccupancyMeasure) -> Mask:
        system, relaxation = self.system, self.relaxation
        overdue = np.minimum(_OVERDUE * relaxation.cycles(relaxation.thresholds), system.max_age)
        ages, ready = np.split(steps.observations, [system.size], axis=1)
        refused = (
            (ages >= overdue) & ~steps.decisions.astype(bool) & (ready > 0 if ready.size else True)
        )
        return np.einsum("i,ij->j", steps.shares, refused) > _STARVED * system.arrivals


@dataclass
class Exact(Bound):
    values: iteration.Values

    @cached_property
    def policy(self) -> SchedulingPolicy:
        system, senders = self.system, iteration.best_picks(self.system, self.values).ravel()
        return TabularPolicy.of(
            senders, system.size, system.channels, system.max_age, system.sporadic
        )

    @property
    def is_exact(self) -> bool:
        return True

    @cached_property
    def _given_up(self) -> Mask:
        steps = chain.score(self.system, self.policy.picks).occupancy
        assert steps
        return self._starved(steps)

    def _regrets(self, ages: Indices, ready: Mask, picks: Mask) -> Array:
        best = self.policy.picks(self.system.observations(ages, ready))
        return (self._action_values(ages, picks & ready) - self._action_values(ages, best)).clip(0)

    def _action_values(self, ages: Indices, sent: Mask) -> Array:
        rows, places, chances = states.outcomes(self.system, ages, sent)
        later = np.bincount(rows, chances * self.values.of_new_ages.take(places))
        return later + sent @ self.system.costs


def _named(marked: Mask) -> str:
    sources = np.flatnonzero(marked)
    names = ", ".join(f"source {source}" for source in sources[:_MOST_NAMED])
    more = f" and {len(sources) - _MOST_NAMED:,} more" if len(sources) > _MOST_NAMED else ""
    return f"{names}{more} (counting from 0)"
