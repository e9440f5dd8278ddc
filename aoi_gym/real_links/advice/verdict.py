"""Should this link wait, and for how long?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.errors import InputError, non_negative, unknown
from aoi_gym.penalties import PenaltyLike
from aoi_gym.real_links.advice import doubts
from aoi_gym.real_links.advice.backtest import (
    FOLDS,
    WORTHWHILE,
    ZERO_WAIT,
    Backtest,
    Replay,
    backtest,
    gain_of,
)
from aoi_gym.real_links.advice.in_sequence import InSequence
from aoi_gym.real_links.advice.on_clock import OnClock, achieved_penalty
from aoi_gym.real_links.traces.trace import Trace, duration
from aoi_gym.waiting.delays.chain import constant
from aoi_gym.waiting.fitting import Goal, Pairs
from aoi_gym.waiting.policies import Table, always
from aoi_gym.waiting.problem import Problem

MIN_SAMPLES = 300
_LARGE_GAIN = 0.1
_ONE_WAY = "A round trip is not a one-way delay."
LIMITS = {
    "clock": ("The replay takes it that sending more often would not change the delays.", _ONE_WAY),
    "sequence": (
        "Losses are counted but not modelled.",
        _ONE_WAY,
        "A sender that awaits each reply may meet other correlation than probes at a fixed pace.",
    ),
}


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
    conclusive: bool = True  # if not, the recommendation is the baseline
    next_log: str | None = None  # what to measure, where this log cannot tell
    replay: str = "sequence"  # or "clock"
    achieved_penalty: float = math.nan  # by the log's own sender; it takes a clock
    timeout: float | None = None  # what a lost update cost in the replay, if any was lost


def advise(
    trace: Trace | Sequence[float] | Array,
    penalty: PenaltyLike = "linear",
    max_wait: float | None = None,
    max_rate: float | None = None,
    *,
    interval: float | str | None = None,
    timeout: float | str | None = None,
    replay: str | None = None,
) -> Advice:
    """Backtests waiting on a `Trace` or a sequence of delays. All times are in the trace's unit.

    `replay` is "clock" where there is one, and else "sequence". `interval` makes a clock,
    on which NaN among bare delays is a loss.
    On the clock, a lost update costs the sender `timeout`: by default twice the 99th percentile.
    """
    if not isinstance(trace, Trace):
        trace = _as_trace(trace, has_clock=interval is not None)
    trace = replace(trace, delays=non_negative("delays", trace.delays).ravel())
    trace = trace if interval is None else trace.at_interval(interval)
    goal = _goal(trace.delays, penalty, max_wait, max_rate)
    log = _replay_of(trace, goal, replay, timeout)
    zero_wait, costs = log.zero_wait()
    steady = max(goal.min_interval - float(trace.delays.mean()), 0.0)
    plain = Advice(
        recommendation="wait" if steady else "zero-wait",
        reason="",
        policy=always(steady, trace.unit),
        baseline="constant-wait" if steady else "zero-wait",
        zero_wait_penalty=zero_wait,
        replay="clock" if isinstance(log, OnClock) else "sequence",
        timeout=log.timeout if isinstance(log, OnClock) and trace.lost else None,
    )
    if trace.send_times is not None and trace.probes is not None:
        achieved = achieved_penalty(trace.send_times, trace.probes, goal.penalty)
        plain = replace(plain, achieved_penalty=achieved)
    count = log.updates if isinstance(log, OnClock) else len(trace.delays)
    if len(trace.delays) < MIN_SAMPLES or count < MIN_SAMPLES // 10:
        reason = (
            f"the log is too short, with {len(trace.delays)} of the {MIN_SAMPLES} samples it takes"
        )
        if len(trace.delays) >= MIN_SAMPLES:
            reason = f"the log is too short, with time for only {count} updates that await a reply"
        return replace(
            plain, reason=reason, too_short=True, conclusive=False, next_log=doubts.quick_log(trace)
        )
    return _judged(plain, trace, log, costs, is_asked_for=replay is not None)


def _as_trace(delays: Sequence[float] | Array, has_clock: bool) -> Trace:
    """On a clock, NaN is a lost probe."""
    checked = non_negative("delays", np.nan_to_num(delays, posinf=np.inf) if has_clock else delays)
    return Trace.of(np.asarray(delays, dtype=float).reshape(checked.size), None, "numbers")


def _goal(
    delays: Array, penalty: PenaltyLike, max_wait: float | None, max_rate: float | None
) -> Goal:
    if not delays.any():
        raise InputError("every delay is zero; log them with more digits")
    problem = Problem(constant(delays.mean()), penalty, max_wait, max_rate)  # checks the limits
    with np.errstate(over="ignore"):
        if not problem.penalty.area(np.array(2 * delays.max() + problem.max_wait)) < 1e290:
            raise InputError(f"{problem.penalty} overflows on these delays; lower alpha")
    return Goal(problem.penalty, problem.max_wait, problem.min_interval)


def _replay_of(trace: Trace, goal: Goal, replay: str | None, timeout: float | str | None) -> Replay:
    if replay not in (None, *LIMITS):
        raise unknown("replay", replay, LIMITS)
    if trace.send_times is None or trace.probes is None or replay == "sequence":
        if replay == "clock" or timeout is not None:
            mend = (
                "leave out --replay sequence"
                if replay == "sequence"
                else "give it one with --interval"
            )
            raise InputError(f"--timeout and --replay clock need the log's clock; {mend}")
        return InSequence(Pairs.of(trace.delays), goal)
    usual = 2 * float(np.quantile(trace.delays, 0.99) or trace.delays.max())
    waited = duration("timeout", usual if timeout is None else timeout, trace.unit)
    return OnClock(trace.send_times, trace.probes, goal, waited)


def _judged(plain: Advice, trace: Trace, log: Replay, costs: Array, is_asked_for: bool) -> Advice:
    test, warnings = backtest(log), _warnings(trace, log)
    holds, reason, basis = test.holds, _reason(test, plain.baseline), log
    if stall := doubts.stall_of(log, costs):
        warnings.append(
            f"one stall decides the result: it makes {stall.share:.0%} of the zero-wait penalty "
            f"(sample {stall.sample:,})"
        )
        if holds:  # then waiting must also pay if the stall never comes again
            basis = log.part(stall.calm)
            holds = backtest(basis).holds
            reason += (
                "; the policy is fitted without the stall"
                if holds
                else ", but not without the stall"
            )
    table, bins = basis.fit()

    doubt = doubts.of_pace(trace, log, holds, is_asked_for)
    if not (doubt or holds):
        hindsight = gain_of(log.average(table), log.average(ZERO_WAIT))
        if test.holds or max(test.gain, float(hindsight)) >= _LARGE_GAIN:
            cause = "what waiting would gain comes from stalls too rare for this log to confirm"
            doubt = (
                cause,
                f"log for at least {doubts.span(trace, 10)}, ten times as long, at the same pace",
            )
    if doubt:
        holds, reason = False, doubt[0]
    if plain.baseline == "constant-wait" and not holds:
        reason += "; wait only the constant time that meets the rate cap"
    table = Table(table.delays, table.waits, trace.unit)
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
        conclusive=not doubt,
        next_log=doubt[1] if doubt else None,
    )


def _warnings(trace: Trace, log: Replay) -> list[str]:
    warnings = doubts.drift(trace.delays)
    if isinstance(log, OnClock):
        return warnings + doubts.pauses(log.times, trace.pace)
    misleading = doubts.why_misleading_in_sequence(trace) if trace.clock else None
    return [*warnings, misleading] if misleading else warnings


def _reason(test: Backtest, baseline: str) -> str:
    if test.holds:
        return f"fitted waits beat {baseline} by {test.gain:.1%} on later samples"
    if test.gain <= -WORTHWHILE:
        return f"fitted waits did {-test.gain:.1%} worse than {baseline} on later samples"
    if test.gain < WORTHWHILE:
        return f"fitted waits gained less than {WORTHWHILE:.0%} over {baseline} on later samples"
    good = int((test.gains >= WORTHWHILE).sum())
    return f"fitted waits gained {test.gain:.1%} overall, but in only {good} of {FOLDS} folds"
