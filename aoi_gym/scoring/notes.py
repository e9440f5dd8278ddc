"""Notes for when a score depends on a default `max_age`, or on what a rollout happened to meet.

`inaccurate`, `from_solver` and `about_recurrent_classes` give their warnings themselves. The other
functions only return the text, and their callers warn. A step's *regret* is defined in `regret.py`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import AccuracyWarning, warn
from aoi_gym.interfaces.evaluator import OccupancyMeasure, ValueWithOccupancy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.problems.solving import Solution
from aoi_gym.scheduling.problem import Scheduling

MATERIAL = 0.01
"""An effect that is a smaller share of the result is not worth a note."""

LEFT_OVER = 0.001
"""A `max_age` is large enough if it cuts off less than this share of the result."""

_MAX_EXTRA_AGES = 5000  # The penalty is followed for this many slots past `max_age`.
_NEGLIGIBLE = 1e-9  # A sum has converged if its last term is below this share of the result.

# Rare steps get a note if the regret of the costliest 1% of the steps is _RARE_SHARE of the whole
# penalty, and the costliest tenth of those carry _RAREST_SHARE of that regret. In a power-law tail
# with a finite variance, the second share is below sqrt(0.1), which is 0.32.
_RARE_SHARE, _RAREST_SHARE = 0.2, 0.35
_MIN_STEPS = 500  # Fewer steps cannot show how their costs are spread.

# Runs are taken to be in different recurrent classes if their means differ by _SEPARATION times as
# much as the means of _WINDOWS stretches within one run do.
_WINDOWS, _SEPARATION = 6, 3.0

_GROUPS = 12  # Runs are dealt into this many groups, whose spread gives a standard error.
_DRIFT = 6.0  # This many standard errors between the halves of rollouts show a drift.


def inaccurate(message: str | None) -> list[str]:
    """Give an `AccuracyWarning` if there is a message, and return it as a list of notes."""
    if message:
        warn(message, AccuracyWarning)
    return [message] if message else []


def from_solver(best: Solution, steps: OccupancyMeasure) -> list[str]:
    """Warn about what the problem's solver finds in some steps, such as a starved source."""
    found = best._optimum.notes(steps)
    for note in found:
        warn(note)
    return found


def about_max_age(problem: BaseProblem, steps: OccupancyMeasure, average: float) -> list[str]:
    """Return a note if a default `max_age` lowers a policy's score by more than 1%.

    The default suits the optimum, but a weaker policy lets the ages grow further. We assume that
    it would deliver from a source past `max_age` as often as it does at `max_age`.
    """
    if not (isinstance(problem, Scheduling) and problem.max_age_is_default):
        return []
    sources: Any = problem.sources  # Only plain sources have a default max_age.
    known = problem.known_to_agents()
    max_age = known["max_age"]
    ages, ready = np.split(steps.observations, [len(sources)], axis=1)
    missing = np.zeros(_MAX_EXTRA_AGES)  # What each further slot of age would add to the average.
    is_unbounded = False
    for index in np.flatnonzero((ages >= max_age).any(axis=0) & (known["weights"] > 0)):
        at_limit = steps.shares * (ages[:, index] >= max_age)
        if not (share := at_limit.sum()):
            continue
        sends = at_limit @ (steps.decisions[:, index] * (ready[:, index] if ready.size else 1.0))
        # `stays` is the probability that a slot at max_age has no delivery.
        if sends:
            stays = 1 - (1 - sources[index].loss) * sends / share
        else:
            # A rollout may have ended before the delivery. But the age leaves max_age as often as
            # it arrives there, which it does from each slot at max_age - 1.
            stays = share / (steps.shares @ (ages[:, index] >= max_age - 1))
        penalty = known["penalties"][index]
        rises = _expected_rises(penalty, max_age, max(stays, 0.0))
        missing += known["weights"][index] * share * rises
        is_unbounded |= rises[-1] > 0 and stays * np.exp(growth_rate(penalty)) >= 1 - _NEGLIGIBLE
    total = average + missing.sum()
    if not missing.sum() > MATERIAL * average:
        return []
    if missing[-1] < _NEGLIGIBLE * total:
        left_over = missing[::-1].cumsum()[::-1]
        enough = max_age + int(np.argmax(left_over < LEFT_OVER * total))
        effect = (
            f"lowers this policy's average penalty by about {1 - average / total:.0%}, so its true "
            f"gap is larger; max_age={enough} is large enough"
        )
    elif is_unbounded or not math.isfinite(total):
        effect = (
            "hides that this policy's average penalty keeps growing with max_age; no max_age is "
            "large enough, so give the one that you mean"
        )
    else:
        effect = (
            f"lowers this policy's average penalty by at least {1 - average / total:.0%}, so its "
            f"true gap is larger; it may need a max_age above {max_age + _MAX_EXTRA_AGES}"
        )
    return [default_max_age_note(max_age, effect)]


def default_max_age_note(max_age: int | None, effect: str) -> str:
    """Word a note on a default `max_age`, given a clause that says what it does to a result."""
    return f"ages stop at the default max_age={max_age}, which suits the optimum but {effect}"


def _expected_rises(penalty: Penalty, max_age: int, stays: float) -> Array:
    """Return the penalty's rise at each age past `max_age`, times the probability of that age."""
    further = np.arange(1, _MAX_EXTRA_AGES + 1)
    with np.errstate(all="ignore"):
        rises = np.diff(penalty.rate(max_age + np.arange(_MAX_EXTRA_AGES + 1.0)))
        terms = np.exp(np.log(rises.clip(0)) + further * np.log(stays))
    overflows = ~np.isfinite(rises)
    if overflows.any():  # From there on, the terms either are negligible or grow without limit.
        first = int(overflows.argmax())
        is_growing = first < 2 or terms[first - 1] >= terms[first - 2] > 0
        terms[first:] = math.inf if is_growing and stays else 0.0
    return terms


def about_recurrent_classes(value: ValueWithOccupancy) -> list[str]:
    """Warn if a policy's runs end in different sets of states, with different average penalties."""
    averages = [average for probability, average in value.recurrent_classes if probability > 0]
    if not averages or np.ptp(averages) <= MATERIAL * value.ratio:
        return []
    note = (
        f"runs of this policy settle in different recurrent classes, with average penalties from "
        f"{min(averages):.4g} to {max(averages):.4g}; the score is their mean, by their "
        "probabilities from the start state"
    )
    warn(note)
    return [note]


def about_runs_that_settle_apart(
    runs: Sequence[Array], long_runs: Sequence[Array], cost: float
) -> str | None:
    """Return a note if the regrets of independent runs stay at different levels.

    Args:
        runs: The regret of each step, for runs that started alike.
        long_runs: The same for longer runs, which show how far one run wanders by itself.
        cost: The mean cost of a step.
    """
    runs = [run for run in runs if len(run) >= 4 * _WINDOWS]
    if len(runs) < 2:
        return None
    lowest, highest = min(runs, key=np.mean), max(runs, key=np.mean)
    within_runs = max(_range_of_means(run, _WINDOWS) for run in (lowest, highest))
    by_chance = _SEPARATION * within_runs
    if long_runs:  # Their stretches of the same length give a much sharper limit.
        wandering = max(_range_of_means(run, max(len(run) // len(lowest), 1)) for run in long_runs)
        by_chance = max(within_runs, _SEPARATION / 2 * wandering)
    difference = highest.mean() - lowest.mean()
    if difference <= max(by_chance, 5 * MATERIAL * cost):
        return None
    return (
        "runs of this policy settle in different recurrent classes, whose average penalties differ "
        f"by {difference / cost:.0%} of this score, so it depends on which of them the rollout met"
    )


def _range_of_means(regrets: Array, windows: int) -> float:
    return float(np.ptp([window.mean() for window in np.array_split(regrets, windows)]))


def about_rare_steps(regrets: Array, cost: float) -> str | None:
    """Return a note if a few steps carry so much of the cost that rarer ones were likely missed."""
    count = len(regrets)
    if count < _MIN_STEPS or not cost > 0:
        return None
    largest = np.sort(regrets)[::-1][: count // 100]
    share = largest.sum() / (cost * count)
    rarest = largest[: len(largest) // 10 or 1]
    if share < _RARE_SHARE or rarest.sum() < _RAREST_SHARE * largest.sum():
        return None
    return (
        f"the costliest 1% of the steps carry about {min(share, 1):.0%} of the penalty, and "
        "rarer steps that the rollout missed may carry more, so the true gap may be well above "
        "this interval; take more steps"
    )


def about_drift(regrets: Array, times: Array, lengths: list[int]) -> str | None:
    """Return a note if many short runs, which all start alike, are still changing at their ends."""
    if len(lengths) < _GROUPS or min(lengths) < 2:
        return None
    group = (np.arange(len(lengths)) % _GROUPS).repeat(lengths)
    is_late = np.concatenate([np.arange(length) >= length / 2 for length in lengths])
    half = 2 * group + is_late
    rates = np.bincount(half, regrets) / np.bincount(half, times).clip(1e-300)
    early, late = rates.reshape(-1, 2).T
    change = abs(np.mean(late - early))
    standard_error = np.std(late - early, ddof=1) / math.sqrt(_GROUPS)
    if change <= max(_DRIFT * standard_error, 2 * MATERIAL * late.mean()):
        return None
    return (
        f"the regret changes by {change / max(late.mean(), early.mean()):.0%} from the first half "
        "of the steps to the second, so the environments or the policy had not settled; run each "
        "for longer"
    )
