"""Define `advise`, which tells from a log of delays whether a sender should wait, and its result.

A probe is one measured packet in the log, and a log has a clock if it shows when each probe was
sent. Zero-wait is the sender that sends as soon as each reply arrives. This module checks the
arguments and words the result, and `decision` weighs the evidence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_non_negative
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.penalties import Linear, PenaltyLike
from aoi_gym.real_links.advice import diagnostics
from aoi_gym.real_links.advice.backtest import MIN_GAIN, Replay
from aoi_gym.real_links.advice.decision import Decision, decide
from aoi_gym.real_links.advice.in_sequence import SequenceReplay
from aoi_gym.real_links.advice.on_clock import ClockReplay, achieved_penalty
from aoi_gym.real_links.traces.trace import Trace, duration
from aoi_gym.real_links.wording import describe_policy, in_ms
from aoi_gym.waiting.delays.chain import constant
from aoi_gym.waiting.fitting import DelayPairs, Objective
from aoi_gym.waiting.policies import Table, constant_policy
from aoi_gym.waiting.problem import Problem

MIN_SAMPLES = 300
_MIN_UPDATES = 30  # A log must last long enough for this many updates that await a reply.
_MAX_COST = 1e290  # A step's penalty must stay below this, so that sums of many cannot overflow.
_OWN_SENDER = "the log's own sender"  # This is the program that sent the probes, such as ping.
_ONE_WAY = "A round trip is not a one-way delay, so ages at the receiver may differ."
_REACTS_TO_SENDER = (
    "A real connection may react to a slower or faster sender, as a sleeping radio or a rate "
    "limiter does, and no log shows that."
)
# What each kind of replay cannot show. The command prints these with its advice.
REPLAY_LIMITS = {
    "clock": (_REACTS_TO_SENDER, _ONE_WAY),
    "sequence": (
        _REACTS_TO_SENDER,
        "Each long delay is taken for one slow packet, and not for a slow period.",
        "Losses are counted but not modelled.",
        _ONE_WAY,
        "The delays of a sender that awaits each reply may be correlated differently from those "
        "of probes at a fixed interval.",
    ),
}


@dataclass(frozen=True)
class Advice:
    """What a log of delays suggests about waiting, as `advise` returns it.

    A recommendation to wait means that waiting is worth testing with `trial`. A real connection
    may react to how often its sender sends, and no log can show that. A gain is the share of the
    baseline's average penalty that a policy saves.

    Attributes:
        recommendation: "wait" or "zero-wait".
        reason: Why that is recommended, in words.
        policy: The policy to deploy.
        baseline: "zero-wait", or "constant-wait" if zero-wait would break the rate cap.
        zero_wait_penalty: The average penalty of zero-wait, replayed on the whole log.
        too_short: Whether the log was too short for any advice.
        gain: The gain of fitted policies on parts of the log that they were not fitted to.
        fold_gains: That gain in each of the five tested parts.
        bins: How many ranges of the last delay `fitted` tells apart. With 1, it treats the
            delays as independent.
        fitted: The policy that was fitted to the log, whether or not it is recommended.
        warnings: Sentences about what makes this log a poor guide.
        conclusive: Whether the log answers the question. If not, `policy` is the baseline.
        next_log: What to measure next, if the advice is not conclusive.
        replay: "clock" or "sequence". See `advise`.
        achieved_penalty: The average penalty of the log's own probes, or NaN without a clock.
        timeout: The time after which the simulated sender repeated a lost update. It is None if
            no probe was lost, or the replay was in sequence.
        headline: The main finding, in a sentence or two.

    Example:
        >>> advice = aoi_gym.advise(np.random.default_rng(0).normal(20, 0.5, 1000))
        >>> advice.recommendation, advice.conclusive
        ('zero-wait', True)
    """

    recommendation: str
    reason: str
    policy: Table = field(repr=False)
    baseline: str
    zero_wait_penalty: float
    too_short: bool = False
    gain: float = math.nan
    fold_gains: tuple[float, ...] = ()
    bins: int = 0
    fitted: Table | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    conclusive: bool = True
    next_log: str | None = None
    replay: str = "sequence"
    achieved_penalty: float = math.nan
    timeout: float | None = None
    headline: str = ""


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
    """Tell from measured delays whether a sender should wait after each reply, and how long.

    The log is cut into six parts, and each of the last five is replayed with a policy that was
    fitted to all parts before it. The gain is the share of the penalty that this saves, compared
    with zero-wait, which sends as soon as each reply arrives. A stall is a period of unusually long
    delays, and a log has a clock if it shows when each probe was sent.

    The advice is "wait" if all of these hold:

    - The gain is at least 1% overall and in the median part, and is positive in four parts.
    - If one stall causes over half of the penalty, the same is true without that stall.
    - If the probes awaited their replies, waiting gains whether a long delay was one slow packet
      or a slow period.

    If zero-wait would break the rate cap, the baseline is the constant wait that meets it, and that
    is reported as "wait" too.

    Advice needs 300 delays and, on a clock, time for 30 updates. It is not `conclusive` if the log
    is shorter, if the last condition above fails, or in these cases:

    - The probes are more than five mean delays apart.
    - They are more than half a mean delay apart, the delays are nearly independent, and waiting
      would pay only if every update got a new delay.
    - There is no clock, and consecutive delays or their ranks have a correlation above 0.6.
      Passing `replay="sequence"` overrides this.
    - Waiting gains only because of one stall, or it fails the conditions for "wait" although it
      gains 10% overall, or 10% on the data that it was fitted to.

    There are `warnings` for a stall that decides the result, for parts whose typical delays differ
    by more than half, and for pauses in the logging that fill over a tenth of the time.

    In sequence, policies are fitted as the agent `structured` fits them. On the clock, a small
    decision process over bins of the delay proposes policies, and the replay picks one. If probes
    are frequent, it averages several senders whose clocks differ by up to 10%, to use more of them.

    Args:
        trace: A `Trace` from `read_trace`, or a sequence of delays. All other times are in its
            unit.
        penalty: The penalty of the age, as for `Problem`.
        max_wait: The longest wait allowed, with the same default as for `Problem`.
        max_rate: The highest average number of updates per unit of time, if there is a limit.
        interval: The time between probes, as a number or as text such as "0.2s". It gives the
            log a clock, and NaN in a sequence of delays then stands for a lost probe.
        timeout: The time after which a sender on the clock repeats a lost update. The default is
            twice the 99th percentile of the delays.
        replay: With "clock", an update gets the delay of the next probe that was sent. With
            "sequence", it gets the next delay in the log, however long it waited. The default is
            "clock" if the log has one.

    Returns:
        The recommendation, the policy to deploy, and the evidence for them.

    Raises:
        InputError: If a delay is negative, all are zero, the penalty overflows on them, or
            `timeout` or `replay` needs a clock that the log lacks.

    Example:
        >>> delays = aoi_gym.task("TwoState").delay.sample(5000, seed=0)
        >>> advice = aoi_gym.advise(delays)
        >>> advice.recommendation, round(advice.gain, 1)
        ('wait', 0.2)
    """
    if not isinstance(trace, Trace):
        trace = _as_trace(trace, has_clock=interval is not None)
    trace = replace(trace, delays=check_non_negative("delays", trace.delays).ravel())
    trace = trace if interval is None else trace.at_interval(interval)
    goal = _checked_goal(trace.delays, penalty, max_wait, max_rate)
    log = _make_replay(trace, goal, replay, timeout)
    zero_wait, costs = log.zero_wait()
    constant_wait = max(goal.min_interval - float(trace.delays.mean()), 0.0)
    baseline_advice = Advice(
        recommendation="wait" if constant_wait else "zero-wait",
        reason="",
        policy=constant_policy(constant_wait, trace.unit),
        baseline="constant-wait" if constant_wait else "zero-wait",
        zero_wait_penalty=zero_wait,
        replay="clock" if isinstance(log, ClockReplay) else "sequence",
        timeout=log.timeout if isinstance(log, ClockReplay) and trace.lost else None,
    )
    if trace.send_times is not None and trace.probes is not None:
        achieved = achieved_penalty(trace.send_times, trace.probes, goal.penalty)
        baseline_advice = replace(baseline_advice, achieved_penalty=achieved)
    if reason := _why_too_short(trace, log):
        next_log = diagnostics.how_to_log_faster(trace)
        advice = replace(
            baseline_advice, reason=reason, too_short=True, conclusive=False, next_log=next_log
        )
    else:
        decision = decide(
            trace, log, costs, baseline_advice.baseline, replay_was_chosen=replay is not None
        )
        advice = _with_decision(baseline_advice, decision, trace.unit)
    return replace(advice, headline=_headline(advice, trace, goal))


def penalties_of(advice: Advice) -> dict[str, float]:
    """Return the average penalty of each sender that the log can show, by the sender's name.

    The figure for the fitted policy applies its gain in the backtest to zero-wait's penalty on the
    whole log. A replay on the data that it was fitted to would flatter it.
    """
    found = {_OWN_SENDER: advice.achieved_penalty, "zero-wait": advice.zero_wait_penalty}
    if advice.baseline == "zero-wait" and advice.fitted and advice.fitted.waits.any():
        found["fitted waits"] = advice.zero_wait_penalty * (1 - advice.gain)
    return {name: value for name, value in found.items() if not math.isnan(value)}


def _why_too_short(trace: Trace, log: Replay) -> str | None:
    """Explain why a log is too short for any advice, or return None if it is long enough."""
    if len(trace.delays) < MIN_SAMPLES:
        return (
            f"the log is too short, with {len(trace.delays)} of the {MIN_SAMPLES} samples that "
            "advice needs"
        )
    if isinstance(log, ClockReplay) and log.updates < _MIN_UPDATES:
        return (
            f"the log is too short: a sender that awaits each reply has time for {log.updates} "
            f"of the {_MIN_UPDATES} updates that advice needs"
        )
    return None


def _with_decision(baseline_advice: Advice, decision: Decision, unit: str | None) -> Advice:
    """Add a decision's evidence to the baseline's advice, and its policy if that is better."""
    fitted = Table(decision.fitted.delays, decision.fitted.waits, unit)
    advice = replace(
        baseline_advice,
        reason=decision.reason,
        gain=decision.backtest.gain,
        fold_gains=tuple(decision.backtest.gains.tolist()),
        bins=decision.bins,
        fitted=fitted,
        warnings=decision.warnings,
        conclusive=decision.next_log is None,
        next_log=decision.next_log,
    )
    if decision.should_wait:
        return replace(advice, recommendation="wait", policy=fitted)
    if advice.baseline == "constant-wait":
        reason = f"{advice.reason}; wait only the constant time that meets the rate cap"
        return replace(advice, reason=reason)
    return advice


def _headline(advice: Advice, trace: Trace, goal: Objective) -> str:
    """State the main finding. It leads with the log's own sender if that beat every replay."""
    reason = advice.reason[0].upper() + advice.reason[1:]
    if advice.too_short:
        return f"No advice: {advice.reason}."
    if not advice.conclusive:
        verdict = f"Inconclusive: {advice.reason}."
    elif advice.recommendation == "wait":
        verdict = f"Worth a trial: {describe_policy(advice.policy, trace.unit)}. {reason}."
    else:
        verdict = f"No gain from waiting: send as soon as each reply is in. {reason}."
    penalties = penalties_of(advice)
    achieved = penalties.pop(_OWN_SENDER, math.inf)
    replayed = min(penalties.values(), default=0)
    breaks_rate_cap = trace.pace < goal.min_interval
    if advice.replay != "clock" or breaks_rate_cap or achieved >= (1 - MIN_GAIN) * replayed:
        return verdict
    figures = f"mean penalty {achieved:.3g}, against {replayed:.3g}"
    if isinstance(goal.penalty, Linear):
        figures = f"mean age {in_ms(achieved, trace.unit)}, against {in_ms(replayed, trace.unit)}"
    return (
        f"The log's own sender, which sent a probe every {in_ms(trace.pace, trace.unit)}, did "
        f"better than a sender that awaits each reply, with or without a wait: {figures}.\n"
        f"{verdict}"
    )


def _as_trace(delays: Sequence[float] | Array, has_clock: bool) -> Trace:
    """Check a sequence of delays and wrap it. NaN is allowed, as a loss, only with a clock."""
    checked = check_non_negative(
        "delays", np.nan_to_num(delays, posinf=np.inf) if has_clock else delays
    )
    return Trace.of(np.asarray(delays, dtype=float).reshape(checked.size), None, "numbers")


def _checked_goal(
    delays: Array, penalty: PenaltyLike, max_wait: float | None, max_rate: float | None
) -> Objective:
    """Check the penalty and the limits, and fill in their defaults as `Problem` does."""
    if not delays.any():
        raise InputError("every delay is zero; log them with more digits")
    problem = Problem(constant(delays.mean()), penalty, max_wait, max_rate)
    with np.errstate(over="ignore"):
        highest_age = np.array(2 * delays.max() + problem.max_wait)
        if not problem.penalty.area(highest_age) < _MAX_COST:
            raise InputError(f"{problem.penalty} overflows on these delays; lower alpha")
    return Objective(problem.penalty, problem.max_wait, problem.min_interval)


def _make_replay(
    trace: Trace, goal: Objective, replay: str | None, timeout: float | str | None
) -> Replay:
    """Build the replay that the user asked for, or the one on the clock if the log has one."""
    if replay not in (None, *REPLAY_LIMITS):
        raise unknown_name_error("replay", replay, REPLAY_LIMITS)
    if trace.send_times is None or trace.probes is None or replay == "sequence":
        if replay == "clock" or timeout is not None:
            fix = (
                "leave out --replay sequence"
                if replay == "sequence"
                else "give the time between probes with --interval"
            )
            raise InputError(f"--timeout and --replay clock need the probes' send times; {fix}")
        return SequenceReplay(DelayPairs.from_delays(trace.delays), goal)
    default_timeout = 2 * float(np.quantile(trace.delays, 0.99) or trace.delays.max())
    checked_timeout = duration(
        "timeout", default_timeout if timeout is None else timeout, trace.unit
    )
    return ClockReplay(trace.send_times, trace.probes, goal, checked_timeout)
