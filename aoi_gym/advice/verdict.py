"""Should this link wait, and for how long?"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoi_gym.advice.backtest import FOLDS, WORTHWHILE, Backtest, backtest, replay
from aoi_gym.arrays import Array
from aoi_gym.delays.chain import constant
from aoi_gym.errors import InputError, non_negative
from aoi_gym.fitting import Goal, Pairs, fit
from aoi_gym.policies.data import Table
from aoi_gym.problem import Problem
from aoi_gym.traces.trace import Trace

MIN_SAMPLES = 300
LIMITS = (
    "Losses are counted but not modelled.",
    "A round trip is not a one-way delay.",
    "A log taken at a fixed pace may show other correlation than a sender that awaits each reply.",
)


@dataclass(frozen=True)
class Advice:
    """What to do on a measured link. A gain is the fraction of the baseline's penalty saved."""

    recommendation: str  # "wait" or "zero-wait"
    reason: str
    policy: Table = field(repr=False)  # the one to deploy
    baseline: str  # "zero-wait", or "constant-wait" where zero-wait breaks the rate cap
    zero_wait_penalty: float  # replayed over the whole log
    too_short: bool = False
    gain: float = math.nan  # out of sample
    fold_gains: tuple[float, ...] = ()
    bins: int = 0  # of the fit to the whole log: 1 is i.i.d., more is a Markov chain
    fitted: Table | None = field(default=None, repr=False)  # that fit, recommended or not
    warnings: tuple[str, ...] = ()


def advise(
    trace: Any,
    penalty: Any = "linear",
    max_wait: float | None = None,
    max_rate: float | None = None,
) -> Advice:
    """Backtests waiting on a `Trace` or a sequence of delays. All times are in the trace's unit."""
    unit = trace.unit if isinstance(trace, Trace) else None
    delays = non_negative("delays", trace.delays if isinstance(trace, Trace) else trace).ravel()
    if not delays.any():
        raise InputError("every delay is zero; log them with more digits")
    problem = Problem(constant(delays.mean()), penalty, max_wait, max_rate)  # checks the limits
    goal, pairs = Goal(problem.penalty, problem.max_wait, problem.min_interval), Pairs.of(delays)
    with np.errstate(over="ignore"):
        if not problem.penalty.area(np.array(2 * delays.max() + goal.max_wait)) < 1e290:
            raise InputError(f"{problem.penalty} overflows on these delays; lower alpha")

    steady = max(goal.min_interval - float(delays.mean()), 0.0)
    plain = Advice(
        recommendation="wait" if steady else "zero-wait",
        reason=f"the log is too short, with {len(delays)} of the {MIN_SAMPLES} samples it takes",
        policy=Table(np.zeros(1), np.array([steady]), unit),
        baseline="constant-wait" if steady else "zero-wait",
        zero_wait_penalty=replay(pairs, goal, 0.0) if len(pairs) else math.nan,
    )
    if len(delays) < MIN_SAMPLES:
        return replace(plain, too_short=True)

    test, warnings = backtest(pairs, goal), _drift(delays)
    holds, reason = test.holds, _reason(test, plain.baseline)
    if stall := _stall(pairs, goal):
        calm, share, sample = stall
        warnings.append(
            f"one stall decides the result: it makes {share:.0%} of the zero-wait penalty "
            f"(sample {sample:,})"
        )
        if holds:  # then waiting must also pay if the stall never comes again
            pairs, holds = calm, backtest(calm, goal).holds
            reason += (
                "; the policy is fitted without the stall"
                if holds
                else ", but not without the stall"
            )
    table, bins = fit(pairs, goal)
    assert isinstance(table, Table)
    table = Table(table.delays, table.waits, unit)
    if steady and not holds:
        reason += "; wait only the constant time that meets the rate cap"
    return replace(
        plain,
        recommendation="wait" if holds else plain.recommendation,
        reason=reason,
        policy=table if holds else plain.policy,
        gain=test.gain,
        fold_gains=tuple(test.gains.tolist()),
        bins=bins,
        fitted=table,
        warnings=tuple(warnings),
    )


def _reason(test: Backtest, baseline: str) -> str:
    if test.holds:
        return f"fitted waits beat {baseline} by {test.gain:.1%} on later samples"
    if test.gain <= -WORTHWHILE:
        return f"fitted waits did {-test.gain:.1%} worse than {baseline} on later samples"
    if test.gain < WORTHWHILE:
        return f"fitted waits gained less than {WORTHWHILE:.0%} over {baseline} on later samples"
    good = int((test.gains >= WORTHWHILE).sum())
    return f"fitted waits gained {test.gain:.1%} overall, but in only {good} of {FOLDS} folds"


def _stall(pairs: Pairs, goal: Goal) -> tuple[Pairs, float, int] | None:
    """If one spell of long delays makes half the penalty: the other pairs, its share, its peak."""
    costs = goal.costs(pairs, 0.0)
    worst, longer = int(np.argmax(costs)), np.maximum(pairs.last, pairs.following)
    usual = np.flatnonzero(longer <= max(5 * np.median(longer), longer[worst] / 100))
    start = usual[usual <= worst].max(initial=-1) + 1
    stop = usual[usual >= worst].min(initial=len(pairs))
    if costs[start:stop].sum() <= costs.sum() / 2 or stop - start > len(pairs) / 4:
        return None
    calm = pairs[np.r_[:start, stop : len(pairs)]]
    peak = start + int(np.argmax(pairs.last[start : stop + 1])) + 1
    return calm, float(costs[start:stop].sum() / costs.sum()), int(peak)


def _drift(delays: Array) -> list[str]:
    """Compares the folds' mean delays, with the tail cut so that a stall is no drift."""
    cut = np.minimum(delays, np.quantile(delays, 0.9))
    means = [float(block.mean()) for block in np.array_split(cut, FOLDS + 1)]
    noise = 6 * cut.std() / math.sqrt(len(cut) / len(means))
    if max(means) <= 1.5 * min(means) or max(means) - min(means) <= noise:
        return []
    return [
        f"the delays drift: their typical size ranges from {min(means):.3g} to {max(means):.3g} "
        "along the log, so its past is a poor guide"
    ]
