"""Decide whether waiting pays on a log, by weighing its backtest against the diagnostics.

The rules are listed in the docstring of `verdict.advise`. A stall is a period in which delays are
far longer than usual, or probes are lost.
"""

from dataclasses import dataclass

from aoi_gym.common.aliases import Array
from aoi_gym.real_links.advice import diagnostics
from aoi_gym.real_links.advice.backtest import (
    FOLDS,
    MIN_GAIN,
    Backtest,
    Replay,
    backtest,
    gain_over_baseline,
)
from aoi_gym.real_links.advice.diagnostics import Inconclusive
from aoi_gym.real_links.advice.on_clock import ClockReplay
from aoi_gym.real_links.traces.trace import Trace
from aoi_gym.waiting.policies import Table

_LARGE_GAIN = 0.1  # A gain of this size that the backtest cannot confirm calls for a longer log.


@dataclass(frozen=True)
class Decision:
    """Whether a fitted policy should replace the baseline, and the evidence for that.

    Attributes:
        should_wait: Whether the fitted policy is recommended.
        reason: Why it is or is not recommended, in words.
        backtest: The backtest on the whole log.
        fitted: The policy that was fitted to the log.
        bins: How many ranges of the last delay that policy tells apart.
        warnings: Sentences about what makes the log a poor guide.
        next_log: What to measure next if the log cannot answer the question, and otherwise None.
    """

    should_wait: bool
    reason: str
    backtest: Backtest
    fitted: Table
    bins: int
    warnings: tuple[str, ...]
    next_log: str | None


def decide(
    trace: Trace, log: Replay, costs: Array, baseline: str, replay_was_chosen: bool
) -> Decision:
    """Backtest waiting on a log, and check that the result can be trusted.

    Args:
        trace: The log as it was read.
        log: The replay of that trace.
        costs: The penalty that a sender that never waits accumulates at each probe.
        baseline: The name of the baseline, for the reason's text.
        replay_was_chosen: Whether the user named the kind of replay.
    """
    test = backtest(log)
    should_wait = test.passes
    reason = _describe_backtest(test, baseline)
    warnings = _warnings(trace, log)
    fitting_log = log
    if stall := diagnostics.dominant_stall(log, costs):
        warnings.append(
            f"one stall decides the result: the long delays or losses around sample "
            f"{stall.sample:,} cause {stall.share:.0%} of zero-wait's penalty"
        )
        if should_wait:  # Waiting must also pay if the stall never happens again.
            fitting_log = log.subset(stall.outside)
            should_wait = backtest(fitting_log).passes
            reason += (
                "; the log's worst stall was left out when fitting the policy"
                if should_wait
                else ", but not when its worst stall is left out"
            )
    fitted, bins = fitting_log.fit()

    inconclusive = diagnostics.unsuitable_pace(trace, log, should_wait, replay_was_chosen)
    if should_wait and not inconclusive:
        inconclusive = diagnostics.ambiguous_stalls(trace, fitted, log.goal)
    if not (inconclusive or should_wait):
        inconclusive = _unconfirmed_gain(trace, log, test, fitted)
    next_log = None
    if inconclusive:
        should_wait, reason, next_log = False, inconclusive.reason, inconclusive.next_log
    return Decision(should_wait, reason, test, fitted, bins, tuple(warnings), next_log)


def _unconfirmed_gain(
    trace: Trace, log: Replay, test: Backtest, fitted: Table
) -> Inconclusive | None:
    """Ask for a longer log if waiting was rejected, although it gains much in part of this one."""
    # This gain is measured on the data that the policy was fitted to, so it is optimistic.
    hindsight_gain = gain_over_baseline(log, fitted)
    # If the backtest passed, then waiting was rejected because its gain rests on one stall.
    if test.passes or max(test.gain, hindsight_gain) >= _LARGE_GAIN:
        return Inconclusive(
            "any gain from waiting comes from long delays that are too rare for this log to "
            "confirm it",
            f"log ten times as long, for {diagnostics.describe_length(trace, 10)}, with the same "
            "time between probes",
        )
    return None


def _warnings(trace: Trace, log: Replay) -> list[str]:
    """Collect the warnings about how the log was taken."""
    warnings = diagnostics.drift_warnings(trace.delays)
    if isinstance(log, ClockReplay):
        return warnings + diagnostics.pause_warnings(log.times, trace.pace)
    misleading = diagnostics.why_misleading_in_sequence(trace) if trace.clock else None
    return [*warnings, misleading] if misleading else warnings


def _describe_backtest(test: Backtest, baseline: str) -> str:
    """Describe the result of a backtest in words."""
    subject, where = "a fitted waiting policy", "on later parts of the log"
    if test.passes:
        return f"{subject} beat {baseline} by {test.gain:.1%} {where}"
    if test.gain <= -MIN_GAIN:
        return f"{subject} did {-test.gain:.1%} worse than {baseline} {where}"
    if test.gain < MIN_GAIN:
        return f"{subject} gained less than {MIN_GAIN:.0%} over {baseline} {where}"
    good = int((test.gains >= MIN_GAIN).sum())
    return (
        f"{subject} gained {test.gain:.1%} overall, but it gained {MIN_GAIN:.0%} or more in only "
        f"{good} of the {FOLDS} parts of the log that it was tested on"
    )
