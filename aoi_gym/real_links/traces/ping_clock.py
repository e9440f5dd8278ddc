"""When ping sent each probe: from its timestamps, or else from its summary's total time."""

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.real_links.traces import clocks
from aoi_gym.real_links.traces.ping_lines import Probe
from aoi_gym.real_links.traces.ping_runs import Run

_SLACK = 3  # paces by which a clock may be out, before the replies contradict it
_MOST_BACKWARDS = 0.1  # the share of sends that timestamps may put before an earlier one


def clock_of(
    runs: list[Run], firsts: list[dict[int, Probe]], parts: list[Array], stamps_are_sends: bool
) -> tuple[Array | None, str | None, list[str]]:
    """The send times, where they are from, and why there are none if a clock was not trusted.

    For each run, `firsts` has each request's line and `parts` a row of delays and one of stamps.
    """
    delays, stamps = np.hstack([np.zeros((2, 0)), *parts])
    if np.isfinite(stamps).sum() > np.isfinite(delays).sum() / 2:
        seconds = stamps if np.nanmax(stamps) > 1e8 else clocks.across_midnight(stamps)
        times = clocks.send_times(
            1000 * (seconds - np.nanmin(seconds)), delays, not stamps_are_sends
        )
        if times is not None:
            ordered = np.maximum.accumulate(times)
            if np.mean(ordered - times > _SLACK * ordered[-1] / len(times)) > _MOST_BACKWARDS:
                return _distrusted("the timestamps, less the delays, put the probes out of order")
            return ordered, "the lines' timestamps", []
    if not runs or not all(run.end and run.end.took > 0 and run.end.sent > 1 for run in runs):
        return None, None, []
    if any(run.is_adaptive and run.overlapped for run in runs):
        return (
            None,
            None,
            ["ping -A keeps no pace and awaits no reply, so its total is no clock; add -D"],
        )
    gaps = [_gaps(run, own) for run, (own, _) in zip(runs, parts, strict=True)]
    for own, lines in zip(gaps, firsts, strict=True):
        if line := _overtaken_reply(own, lines):
            return _distrusted(
                f"the summary's total time means a probe every {own.mean():.3g} ms, but then the "
                f"reply on line {line} would have come before an earlier line's"
            )
    return np.cumsum(np.append(0, np.concatenate(gaps)[:-1])), "the summary's total time", []


def _distrusted(cause: str) -> tuple[None, None, list[str]]:
    return None, None, [f"{cause}, so that clock is not used; give the true pace with --interval"]


def _gaps(run: Run, delays: Array) -> Array:
    """Even ones; or, for an adaptive run that never had two in flight, the delays themselves."""
    assert run.end
    pace = run.end.took / (run.end.sent - 1)
    if not (run.is_adaptive and np.isfinite(delays).any()):
        return np.full(len(delays), pace)
    flights = np.nan_to_num(delays, nan=float(np.nanmean(delays)))
    return flights * min(pace / (flights.mean() or 1), 1) + max(pace - flights.mean(), 0)


def _overtaken_reply(gaps: Array, probes: dict[int, Probe]) -> int | None:
    """Replies are printed as they arrive. The line of one that these gaps put far out of turn."""
    replies = [(p.line, place, p.delay) for place, p in probes.items() if p.sequence is not None]
    lines, places, delays = np.array(sorted(replies)).reshape(-1, 3).T
    arrivals = (np.cumsum(gaps) - gaps)[places.astype(int)] + delays
    is_early = arrivals < np.fmax.accumulate(arrivals) - _SLACK * gaps.mean()
    return int(lines[is_early.argmax()]) if is_early.any() else None
