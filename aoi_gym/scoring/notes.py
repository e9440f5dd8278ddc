"""Notes for when a score depends on something that the user did not choose."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import AccuracyWarning, warn
from aoi_gym.interfaces.evaluator import OccupancyMeasure, ValueWithOccupancy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.penalties import Penalty
from aoi_gym.problems.solving import Solution
from aoi_gym.scheduling.problem import Scheduling

_MATERIAL = 0.01  # A smaller share of the average penalty is not worth a note.
_LEFT_OVER = 0.001  # A max_age is large enough if it cuts off less than this share.
_MAX_EXTRA_AGES = 5000

_MIN_STEPS = 500  # Fewer steps cannot show how their costs are spread.
_RARE_SHARE = 0.2  # Of all the cost, in the costliest hundredth of the steps.
_RAREST_SHARE = 0.35  # Of that, in its costliest tenth. Under a finite variance it is below 0.32.

_WINDOWS = 6
_SEPARATION = 3.0  # Runs have settled apart if they differ by this many times their own ranges.

_GROUPS = 12
_DRIFT = 6.0  # This many standard errors between the halves of rollouts show a drift.


def inaccurate(message: str | None) -> list[str]:
    """Give an `AccuracyWarning` if there is a message, and return it as a list of notes."""
    if message:
        warn(message, AccuracyWarning)
    return [message] if message else []


def from_solver(best: Solution, steps: OccupancyMeasure) -> list[str]:
    """Warn about what the model itself finds in some steps, such as a starved source."""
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
    for index in np.flatnonzero((ages >= max_age).any(axis=0) & (known["weights"] > 0)):
        at_limit = steps.shares * (ages[:, index] >= max_age)
        if not (share := at_limit.sum()):
            continue
        sends = at_limit @ (steps.decisions[:, index] * (ready[:, index] if ready.size else 1.0))
        if sends:
            stays = 1 - (1 - sources[index].loss) * sends / share
        else:  # A rollout may have ended before the delivery, so go by how often the age gets here.
            stays = share / (steps.shares @ (ages[:, index] >= max_age - 1))
        rises = _expected_rises(known["penalties"][index], max_age, max(stays, 0.0))
        missing += known["weights"][index] * share * rises
    total = average + missing.sum()
    if not missing.sum() > _MATERIAL * average:
        return []
    start = f"ages stop at the default max_age={max_age}, which suits the optimum but "
    left_over = missing[::-1].cumsum()[::-1]
    if not missing[-1] < 1e-6 * _LEFT_OVER * total:
        return [
            f"{start}hides that this policy's average penalty keeps growing with max_age; no "
            "max_age is large enough, so give the one that you mean"
        ]
    enough = max_age + int(np.argmax(left_over < _LEFT_OVER * total))
    return [
        f"{start}lowers this policy's average penalty by about {1 - average / total:.0%}, so its "
        f"true gap is larger; max_age={enough} is large enough"
    ]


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
    if not averages or np.ptp(averages) <= _MATERIAL * value.ratio:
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
    if difference <= max(by_chance, 5 * _MATERIAL * cost):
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
    if (
        share < _RARE_SHARE
        or largest[: len(largest) // 10 or 1].sum() < _RAREST_SHARE * largest.sum()
    ):
        return None
    return (
        f"the costliest 1% of the steps carry {min(share, 1):.0%} of the penalty, and rarer steps "
        "that the rollout missed may carry more, so the true gap may be well above this interval; "
        "take more steps"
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
    if change <= max(_DRIFT * standard_error, 2 * _MATERIAL * late.mean()):
        return None
    return (
        f"the regret changes by {change / max(late.mean(), early.mean()):.0%} from the first half "
        "of the steps to the second, so the environments or the policy had not settled; run each "
        "for longer"
    )
