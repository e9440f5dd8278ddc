"""Measuring one metric of any policy, by integration if possible and otherwise by a rollout."""

from contextlib import suppress
from typing import Any

import numpy as np

from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.problems.resolving import ProblemLike
from aoi_gym.scheduling.notes import name_sources
from aoi_gym.scheduling.plain.source import Source
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.scoring import notes
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.convention import declared_convention
from aoi_gym.scoring.evaluation import STEPS, demands_rollout, score_and_steps
from aoi_gym.scoring.metrics import sampling
from aoi_gym.scoring.metrics.metric import metrics_of, parse_metric
from aoi_gym.scoring.metrics.totals import GAP, PEAK_AGE, PENALTY, Quantity, Totals
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

_MAX_MARGIN = 0.05  # A 95% interval with a larger relative half-width gets a warning.


def measure(
    problem: ProblemLike,
    policy: PolicyLike,
    metric: str,
    per_source: bool = False,
    *,
    through_wrappers: bool | None = None,
    memory: int | None = None,
    steps: int | None = None,
    seed: int | None = 0,
    batched: bool | None = None,
    method: str = "auto",
) -> Any:
    """Compute a long-run metric of a policy, such as its mean age or its sending rate.

    The metrics are:

    - "age" is the age's time average, unweighted, as a mean over the sources.
    - "peak-age" is the age just before a delivery, averaged over all deliveries. A lost update is
      no delivery. Markov sources lack it, since they do not say what was delivered.
    - "rate" is the number of sends per unit of time, or per slot, from all the sources. For a
      Markov source it counts the channels taken.
    - "violation:limit=D" is the share of time with an age above D, as a mean over the sources.
    - Any of the `names` of a Markov source gives the mean of that component of its state.
    - "penalty" and "gap" are those of `evaluate`.

    The result is exact whenever that of `evaluate` is. Otherwise it comes from a rollout that aims
    at a 95% interval of 0.3% either way, and gives an `AccuracyWarning` if that is over 5%. There
    is also a warning if a default `max_age` lowers the result by more than 1%, if `max_age` hides
    all ages above the limit, if a source never delivers, or if the policy breaks a rate cap.

    Args:
        problem: A `Problem`, a `Scheduling`, a task's name, or an environment of any library.
        policy: A function, a torch module, or a model, as for `evaluate`.
        metric: One of the metrics above.
        per_source: Whether to return the metric of each source.
        through_wrappers: As for `evaluate`.
        memory: As for `evaluate`.
        steps: The length of a rollout, which is cut short at 20 million observed values. By default
            it is chosen for accuracy, up to 200,000, or 4 million if the policy takes batches.
        seed: The seed of a rollout, and of the global generators while it runs.
        batched: As for `evaluate`. True also promises that a function treats each row as an
            environment of its own, so that many can be simulated side by side without a check.
        method: "auto" integrates where it can, and "rollout" never does.

    Returns:
        A float, or with `per_source` an array. A source that lacks the metric has NaN there, and is
        left out of the mean.

    Raises:
        InputError: If the metric is unknown, if no source has it, or if the policy cannot be run.

    Example:
        >>> problem = aoi_gym.Problem("exponential:mean=1")
        >>> round(aoi_gym.measure(problem, lambda delays: 0.0, "violation:limit=3"), 4)
        0.1991
        >>> sensors = aoi_gym.Scheduling([{"loss": 0.5}, {"loss": 0.0}], max_age=40)
        >>> rates = aoi_gym.measure(sensors, lambda ages: ages.argmax(), "rate", per_source=True)
        >>> rates.round(3).tolist()
        [0.667, 0.333]
    """
    always_roll_out = demands_rollout(method)
    if steps is not None:
        steps = check_integer("steps", steps, at_least=100, at_most=10**7)
    parsed = parse_metric(metric)
    wrapped = WrappedPolicy.of(problem, policy, through_wrappers, memory, batched)
    parsed.require_meaning(wrapped.problem)

    splits = per_source and isinstance(wrapped.problem, Scheduling)
    if parsed.name == GAP and splits:
        raise InputError("the gap belongs to all the sources together; measure penalty per source")
    if parsed.name in (PENALTY, GAP) and not splits:
        score, _ = score_and_steps(wrapped, steps or STEPS, seed, always_roll_out)
        value = score.gap if parsed.name == GAP else score.average_penalty
        return np.array([value]) if per_source else value

    measurement = _Measurement(wrapped, Quantity(parsed.name, parsed.limit), bool(per_source))
    with seeded_global_generators(seed):
        totals = measurement.find_totals(steps, always_roll_out)
    if parsed.name == PEAK_AGE:
        wrapped.warn(about_missing_peaks(wrapped.problem, totals))
    means = measurement.as_asked(totals).means
    return means if per_source else means.item()


def about_missing_peaks(problem: BaseProblem, peaks: Totals) -> list[str]:
    """Return a note if a source that could have a peak age has none, since it never delivers."""
    is_silent = peaks.denominators.sum(axis=0) == 0
    if isinstance(problem, Scheduling):
        is_silent &= [isinstance(source, Source) for source in problem.sources]
    if not is_silent.any():
        return []
    return [
        f"this policy delivers nothing from {name_sources(is_silent)}, and a source with no "
        "deliveries has no peak age, however old it grows; measure age instead"
    ]


class _Measurement:
    """One call of `measure`, which gives its warnings as it goes."""

    def __init__(self, wrapped: WrappedPolicy, quantity: Quantity, per_source: bool) -> None:
        self._wrapped, self._quantity, self._per_source = wrapped, quantity, per_source
        self._model = metrics_of(wrapped.problem)

    def as_asked(self, totals: Totals) -> Totals:
        """Pool the sources, unless the user asked for each of them."""
        return totals if self._per_source else totals.pooled(self._quantity.name)

    def find_totals(self, steps: int | None, always_roll_out: bool) -> Totals:
        """Return each source's totals, by the best method that the policy allows."""
        wrapped = self._wrapped
        if not wrapped.setup.can_copy:
            return self._of_original(steps, always_roll_out)
        if always_roll_out:
            # The policy may change after many calls, so it is called once for each step, as in the
            # user's own loop.
            return self._of_rollout(sampling.sample(wrapped, self._watched, steps, plain_only=True))
        return self._exact() or self._of_rollout(sampling.sample(wrapped, self._watched, steps))

    def _of_original(self, steps: int | None, always_roll_out: bool) -> Totals:
        """Measure a policy that cannot be copied. It is rolled out before anything disturbs it."""
        wrapped, steps = self._wrapped, steps or STEPS
        plain = declared_convention(wrapped.setup, wrapped.batched)
        batches = sampling.plain_loop(wrapped, steps, plain)
        with suppress(Exception):  # If further calls make the policy fail, this rollout is used.
            if not always_roll_out and (exact := self._exact()):
                return exact
            # That rollout passed single observations. If the policy turns out to expect batches, it
            # may have taken each one for a batch, so the rollout is repeated.
            if wrapped.convention.takes_batches and not plain.takes_batches:
                batches = sampling.plain_loop(wrapped, steps)
        wrapped.finish_checks(batches[0].observations)
        return self._of_rollout(batches)

    def _exact(self) -> Totals | None:
        found = self._model.integrate(self._wrapped, self._quantity, self._per_source)
        if found is None:
            return None
        totals, found_notes = found
        self._wrapped.warn(found_notes)
        return totals

    def _watched(self, batches: sampling.Batches) -> list[Totals]:
        return [self.as_asked(self._model.totals(batches, self._quantity))]

    def _of_rollout(self, batches: sampling.Batches) -> Totals:
        totals = self._model.totals(batches, self._quantity)
        self._wrapped.warn(self._model.notes(batches, self._quantity, self._per_source))
        if (margin := self.as_asked(totals).relative_margin) > _MAX_MARGIN:
            notes.inaccurate(
                f"this metric comes from a rollout of {sampling.count_steps(batches):,} steps, and "
                f"its 95% interval reaches {margin:.0%} either way; take more steps, or average "
                "over several seeds"
            )
        return totals
