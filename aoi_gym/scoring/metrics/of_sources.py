"""The metrics of a scheduling problem, as means over the slots that a policy spends its time in."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask, Policy
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scheduling import chain
from aoi_gym.scheduling.model import one_blas_thread
from aoi_gym.scheduling.notes import name_sources
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.scoring import notes
from aoi_gym.scoring.metrics.slot_values import SlotValues
from aoi_gym.scoring.metrics.totals import (
    AGE,
    BUILT_IN,
    PEAK_AGE,
    PENALTY,
    VIOLATION,
    ModelMetrics,
    Quantity,
    Tail,
    Totals,
)
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

_MIN_COST = 1e-4  # This is added to a cost, so that a tiny share needs no relative accuracy.
_NOTED_VALUES = 10**6  # A rollout's notes come from about this many of its observed values.


class SourceMetrics(ModelMetrics):
    """The metrics of a scheduling problem, whose totals have a column for each source."""

    def __init__(self, problem: Scheduling) -> None:
        self._problem, self._slots = problem, SlotValues(problem)

    def names(self) -> list[str]:
        return list(dict.fromkeys([*BUILT_IN, *self._slots.components]))

    def why_meaningless(self, name: str) -> str | None:
        components = self._slots.components
        if name == PEAK_AGE and not self._slots.is_plain.any():
            return "a Markov source's step does not say what was delivered; measure age instead"
        if name in (AGE, VIOLATION) and AGE not in components:
            return f'no source has a component named "age"; theirs are {", ".join(components)}'
        return None

    def integrate(
        self, wrapped: WrappedPolicy, quantity: Quantity, per_source: bool
    ) -> tuple[Totals, list[str]] | None:
        if wrapped.evaluator is None:
            return None
        system = _WithCosts(self._problem.system, self._costs_for(quantity, per_source))
        with one_blas_thread():
            value = wrapped.use_rule(lambda rule: chain.score(system, rule))
        if value is None:
            return None
        if not value.error <= wrapped.evaluator.tolerance:
            notes.inaccurate(f"this metric is accurate to only about {value.error:.1e}, relatively")
        assert value.occupancy
        found = self._notes(value.occupancy, quantity, per_source)
        averages = [average for _, average in value.recurrent_classes]
        if np.ptp(averages) > notes.MATERIAL * value.ratio:
            found.append(
                "runs of this policy settle in different recurrent classes, in which this metric "
                "differs; it is averaged over them, by their probabilities from the start state"
            )
        return Totals.of_batches([self._sums(value.occupancy, quantity)]), found

    def totals(self, batches: Sequence[Trajectory], quantity: Quantity) -> Totals:
        return Totals.of_batches(
            self._sums(OccupancyMeasure(*_steps(batch), np.ones(len(batch.decisions))), quantity)
            for batch in batches
        )

    def notes(
        self, batches: Sequence[Trajectory], quantity: Quantity, per_source: bool
    ) -> list[str]:
        stride = math.ceil(sum(batch.observations.size for batch in batches) / _NOTED_VALUES)
        steps = OccupancyMeasure.from_rollouts([_steps(batch) for batch in batches[::stride]])
        return self._notes(steps, quantity, per_source)

    def tail(self, batches: Sequence[Trajectory], size: int) -> Tail:
        limits, complete_below = self._slots.possible_values(AGE), math.inf
        if len(limits) > size:  # The lowest ages are all kept, and the rest are thinned.
            complete_below = float(limits[size // 2])
            thinned = np.geomspace(size // 2, len(limits) - 2, size // 2).round().astype(int)
            limits = limits[np.unique([*range(size // 2), *thinned, len(limits) - 1])]

        def counts(batch: Trajectory) -> tuple[Array, float]:
            ages = self._slots.component(AGE, batch.observations[:-1])
            ages = ages[~np.isnan(ages)]
            by_limit = np.bincount(limits.searchsorted(ages), minlength=len(limits))
            return len(ages) - np.cumsum(by_limit, dtype=float), len(ages)

        return Tail(limits, Totals.of_batches(map(counts, batches)), complete_below)

    def _sums(self, steps: OccupancyMeasure, quantity: Quantity) -> tuple[Array, Array]:
        picks = steps.decisions > 0
        numerators, denominators = self._slots.terms(quantity, steps.observations, picks)
        return steps.shares @ numerators, steps.shares @ denominators

    def _costs_for(self, quantity: Quantity, per_source: bool) -> Callable[[Array, Mask], Array]:
        """Return positive costs whose mean is accurate only once the quantity is.

        A chain is solved only until its mean cost is accurate. With the problem's own penalties
        that could be too soon, for example for the age of a source whose weight is 0.
        """
        size = len(self._problem.sources)
        # With unequal weights, one source's error does not cancel another's.
        weights = np.sqrt(np.arange(2.0, size + 2)) if per_source else np.ones(size)
        lowest = 0.0
        if quantity.name in self._slots.components:
            lowest = min(self._slots.possible_values(quantity.name)[0], 0.0)

        def costs(observations: Array, picks: Mask) -> Array:
            numerators, denominators = self._slots.terms(quantity, observations, picks)
            # The peak age's numerator is about 1 under any policy, so its denominator matters.
            terms = numerators + denominators if quantity.name == PEAK_AGE else numerators - lowest
            return terms @ weights + _MIN_COST

        return costs

    def _notes(self, steps: OccupancyMeasure, quantity: Quantity, per_source: bool) -> list[str]:
        name, found = quantity.name, []
        if name in self._slots.components and name in BUILT_IN and name != AGE:
            found.append(
                f'"{name}" is the built-in metric, and not the component of that name; rename the '
                "component to measure it"
            )
        if name == PENALTY:
            average = self._sums(steps, quantity)[0].sum()
            found += notes.about_max_age(self._problem, steps, average)
        elif name == VIOLATION:
            found += self._about_limit(steps, quantity.limit)
        elif name in (AGE, PEAK_AGE) and self._problem.max_age_is_default:
            found += self._about_default_max_age(steps, quantity, per_source)
        return found

    def _about_limit(self, steps: OccupancyMeasure, limit: float) -> list[str]:
        """Return a note if the ages would pass a limit, were it not for `max_age`."""
        max_age = self._problem.max_age
        if max_age is None or limit < max_age:
            return []
        is_oldest = self._slots.component(AGE, steps.observations) >= max_age
        is_cut_off = self._slots.stops_at_max_age & (steps.shares @ is_oldest > 0)
        if not is_cut_off.any():
            return []
        return [
            f"ages stop at max_age={max_age}, so they never pass a limit of {max_age} or more, "
            f"although they would for {name_sources(is_cut_off)}; raise max_age above the limit"
        ]

    def _about_default_max_age(
        self, steps: OccupancyMeasure, quantity: Quantity, per_source: bool
    ) -> list[str]:
        """Return a note if a default `max_age` lowers the mean age or the peak age by over 1%.

        As for a score, we assume that the policy would deliver past `max_age` as often as it does
        at `max_age`. A stay at `max_age` then has a geometric length.
        """
        max_age = self._problem.max_age
        ages = self._slots.component(AGE, steps.observations)
        deliveries = self._slots.deliveries(steps.observations, steps.decisions > 0)
        at_max_age = steps.shares @ (ages == max_age)
        # Entries and exits are equal in the long run, but a rollout may have seen just one kind.
        entries = steps.shares @ ((ages == max_age - 1) * (1 - deliveries))
        exits = (entries + steps.shares @ ((ages == max_age) * deliveries)) / 2
        if quantity.name == AGE and (is_starved := (at_max_age > 0) & (exits == 0)).any():
            effect = (
                f"hides that this policy never delivers from {name_sources(is_starved)}, whose age "
                "grows without limit; give the max_age that you mean"
            )
            return [notes.default_max_age_note(max_age, effect)]

        # `stays` is the probability that a slot at max_age has no delivery.
        reaching = exits > 0
        stays, missing = np.zeros((2, len(exits)))
        stays[reaching] = (1 - exits[reaching] / at_max_age[reaching].clip(1e-300)).clip(0)
        # Each slot at max_age hides stays / (1 - stays) of age on average, and so does each exit.
        counted = at_max_age if quantity.name == AGE else exits
        missing[reaching] = (counted * stays * at_max_age)[reaching] / exits[reaching]
        true_sums = self._sums(steps, quantity)[0] + missing
        if per_source:
            lowered = float((missing[reaching] / true_sums[reaching]).max(initial=0.0))
        else:
            lowered = missing.sum() / (true_sums.sum() or 1.0)
        if lowered <= notes.MATERIAL:
            return []
        enough = max_age + math.ceil(math.log(notes.LEFT_OVER / lowered) / math.log(stays.max()))
        what = "mean age" if quantity.name == AGE else "peak age"
        whose = "a source's" if per_source else "this policy's"
        effect = f"lowers {whose} {what} by about {lowered:.0%}; max_age={enough} is large enough"
        return [notes.default_max_age_note(max_age, effect)]


def _steps(batch: Trajectory) -> tuple[Array, Array]:
    return batch.observations[:-1], batch.decisions


@dataclass(frozen=True)
class _WithCosts:
    """The joint states of a problem, with other costs in place of its penalties."""

    system: chain.JointStates
    costs: Callable[[Array, Mask], Array]

    @property
    def joint_size(self) -> int:
        return self.system.joint_size

    def joint_start(self) -> tuple[Indices, Array]:
        return self.system.joint_start()

    def slots(self, states: Indices, policy: Policy) -> chain.Slots:
        slots = self.system.slots(states, policy)
        return slots._replace(costs=self.costs(slots.observations, slots.picks))
