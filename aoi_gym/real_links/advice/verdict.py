"""Should this link wait, and for how long?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_non_negative
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.penalties import Linear, PenaltyLike
from aoi_gym.real_links.advice import diagnostics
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
from aoi_gym.real_links.wording import in_ms, rule_of
from aoi_gym.waiting.delays.chain import constant
from aoi_gym.waiting.fitting import Goal, Pairs
from aoi_gym.waiting.policies import Table, constant_policy
from aoi_gym.waiting.problem import Problem

MIN_SAMPLES = 300
_LARGE_GAIN = 0.1
_ONE_WAY = "A round trip is not a one-way delay."
_OWN_PACE = (
    "A link may answer to a slower sender as well as to a quicker one, as a radio that sleeps or a "
    "policer does, and no log shows that."
)
LIMITS = {
    "clock": (_OWN_PACE, _ONE_WAY),
    "sequence": (
        _OWN_PACE,
        "Each long delay is taken for one slow packet, and not for a slow time.",
        "Losses are counted but not modelled.",
        _ONE_WAY,
        "A sender that awaits each reply may meet other correlation than probes at a fixed pace.",
    ),
}


@dataclass(frozen=True)
class Advice:
    """What a log suggests. A gain is the fraction of the baseline's penalty saved.

    "wait" means that waiting is worth a `trial`: a link may answer to its sender's pace, which no
    log shows.
    """

    recommendation: str  #: "wait" or "zero-wait"
    reason: str
    policy: Table = field(repr=False)  #: the one to deploy
    baseline: str  #: "zero-wait", or "constant-wait" where zero-wait breaks the rate cap
    zero_wait_penalty: float  #: replayed over the whole log
    too_short: bool = False
    gain: float = math.nan  #: out of sample
    fold_gains: tuple[float, ...] = ()
    bins: int = 0  #: of the fit to the whole log: 1 is i.i.d., more is a Markov chain
    fitted: Table | None = field(default=None, repr=False)  #: that fit, recommended or not
    warnings: tuple[str, ...] = ()
    conclusive: bool = True  #: if not, the recommendation is the baseline
    next_log: str | None = None  #: what to measure, where this log cannot tell
    replay: str = "sequence"  #: or "clock"
    achieved_penalty: float = math.nan  #: by the log's own sender; it takes a clock
    timeout: float | None = None  #: what a lost update cost in the replay, if any was lost
    headline: str = ""  #: what matters most, in a sentence or two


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

    In sequence, policies are fitted as the agent `structured` fits them. On the clock, a small
    decision process over bins of the delay proposes some, and the replay picks one. Where probes
    are quick it pools several senders, whose clocks differ by up to a tenth so that they meet
    different probes.

    The log is cut into six parts, and each of the last five is replayed with a policy fitted on all
    before it. The advice is "wait" if the gain is at least 1% overall and in the median part, and
    positive in four; if it holds without any one stall that makes half of the penalty; and, where
    probes awaited their replies, if it holds whether a stall was a slow packet or a slow time.
    Under a rate cap that zero-wait breaks, the baseline is the constant wait that meets it, which
    is reported as "wait" too.

    The advice is not `conclusive`, and is the baseline, in that last case and in these:

    - Probes are over five mean delays apart; or over half of one, with nearly independent delays
      on which waiting would pay if each update met a fresh one.
    - There is no clock, and a delay's correlation with the next, or its rank's, is above 0.6.
      `replay="sequence"` overrules this.
    - Waiting gains 10% overall or in hindsight, but fails the tests above.

    `warnings` tells of one decisive stall, of parts whose typical delays differ by over a half, and
    of pauses that fill a tenth of the time, since one probe stands for a whole pause.
    """
    if not isinstance(trace, Trace):
        trace = _as_trace(trace, has_clock=interval is not None)
    trace = replace(trace, delays=check_non_negative("delays", trace.delays).ravel())
    trace = trace if interval is None else trace.at_interval(interval)
    goal = _goal(trace.delays, penalty, max_wait, max_rate)
    log = _replay_of(trace, goal, replay, timeout)
    zero_wait, costs = log.zero_wait()
    steady = max(goal.min_interval - float(trace.delays.mean()), 0.0)
    plain = Advice(
        recommendation="wait" if steady else "zero-wait",
        reason="",
        policy=constant_policy(steady, trace.unit),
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
        next_log = diagnostics.quick_log(trace)
        advice = replace(plain, reason=reason, too_short=True, conclusive=False, next_log=next_log)
    else:
        advice = _judged(plain, trace, log, costs, is_asked_for=replay is not None)
    return replace(advice, headline=_headline(advice, trace, goal))


def penalties_of(advice: Advice) -> dict[str, float]:
    """The average penalty of each sender that the log can show."""
    found = {"the log's own sender": advice.achieved_penalty, "zero-wait": advice.zero_wait_penalty}
    if advice.baseline == "zero-wait" and advice.fitted and advice.fitted.waits.any():
        found["fitted waits"] = advice.zero_wait_penalty * (1 - advice.gain)
    return {name: value for name, value in found.items() if not math.isnan(value)}


def _headline(advice: Advice, trace: Trace, goal: Goal) -> str:
    reason = advice.reason[0].upper() + advice.reason[1:]
    if advice.too_short:
        return f"No advice: {advice.reason}."
    if not advice.conclusive:
        verdict = f"Inconclusive: {advice.reason}."
    elif advice.recommendation == "wait":
        verdict = f"Worth a trial: {rule_of(advice.policy, trace.unit)}. {reason}."
    else:
        verdict = f"No gain from waiting: send as soon as each reply is in. {reason}."
    penalties = penalties_of(advice)
    own = penalties.pop("the log's own sender", math.inf)
    replayed = min(penalties.values(), default=0)
    if (
        advice.replay != "clock"
        or trace.pace < goal.min_interval
        or own >= (1 - WORTHWHILE) * replayed
    ):
        return verdict
    figures = f"mean penalty {own:.3g}, against {replayed:.3g}"
    if isinstance(goal.penalty, Linear):
        figures = f"mean age {in_ms(own, trace.unit)}, against {in_ms(replayed, trace.unit)}"
    return (
        f"The log's own sender, at a probe every {in_ms(trace.pace, trace.unit)}, beat awaiting "
        f"each reply, with or without a wait: {figures}.\n{verdict}"
    )


def _as_trace(delays: Sequence[float] | Array, has_clock: bool) -> Trace:
    """On a clock, NaN is a lost probe."""
    checked = check_non_negative(
        "delays", np.nan_to_num(delays, posinf=np.inf) if has_clock else delays
    )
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
        raise unknown_name_error("replay", replay, LIMITS)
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
    if stall := diagnostics.stall_of(log, costs):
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

    doubt = diagnostics.of_pace(trace, log, holds, is_asked_for)
    if holds and not doubt:
        doubt = diagnostics.of_stalls(trace, table, log.goal)
    if not (doubt or holds):
        hindsight = gain_of(log.average(table), log.average(ZERO_WAIT))
        if test.holds or max(test.gain, float(hindsight)) >= _LARGE_GAIN:
            cause = "what waiting would gain comes from stalls too rare for this log to confirm"
            doubt = (
                cause,
                f"log ten times as long, for {diagnostics.span(trace, 10)}, at the same pace",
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
    warnings = diagnostics.drift(trace.delays)
    if isinstance(log, OnClock):
        return warnings + diagnostics.pauses(log.times, trace.pace)
    misleading = diagnostics.why_misleading_in_sequence(trace) if trace.clock else None
    return [*warnings, misleading] if misleading else warnings


def _reason(test: Backtest, baseline: str) -> str:
    if test.holds:
        return f"fitted waits beat {baseline} by {test.gain:.1%} on later samples"
    if test.gain <= -WORTHWHILE:
        return f"fitted waits did {-test.gain:.1%} worse than {baseline} on later samples"
    if test.gain < WORTHWHILE:
        return f"fitted waits gained less than {WORTHWHILE:.0%} over {baseline} on later samples"
    good = int((test.gains >= WORTHWHILE).sum())
    return f"fitted waits gained {test.gain:.1%} overall, but in only {good} of {FOLDS} parts"
