"""Work out when ping sent each probe, from its timestamps or from its summary's total time."""

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.real_links.traces import clocks
from aoi_gym.real_links.traces.ping_lines import Probe
from aoi_gym.real_links.traces.ping_runs import PingRun

# An event is out of order if it is early by more than this many mean gaps between probes.
_TOLERANCE_IN_GAPS = 3
# Timestamps are not trusted if they put more than this share of the sends out of order.
_MAX_OUT_OF_ORDER = 0.1


def clock_of(
    runs: list[PingRun],
    probes_by_run: list[dict[int, Probe]],
    delays: list[Array],
    stamps: Array,
    stamps_are_sends: bool,
) -> tuple[Array | None, str | None, list[str]]:
    """Estimate the send time of each request, in ms.

    Args:
        runs: The runs in the log.
        probes_by_run: For each run, the probes that have a line, by their position in the run.
        delays: For each run, the delay of each request, or NaN.
        stamps: The timestamp of every request of all runs in seconds, or NaN.
        stamps_are_sends: Whether the timestamps are send times, and not arrival times.

    Returns:
        The send times and a description of their source, or None for both. The third item holds
        a note if the log has a clock that cannot be trusted.
    """
    all_delays = np.concatenate([[], *delays])
    # Timestamps are used if there are more than half as many of them as replies.
    if np.isfinite(stamps).sum() > np.isfinite(all_delays).sum() / 2:
        are_unix_times = np.nanmax(stamps) > 1e8
        seconds = stamps if are_unix_times else clocks.unwrap_midnight(stamps)
        milliseconds = 1000 * (seconds - np.nanmin(seconds))
        times = clocks.send_times(milliseconds, all_delays, on_arrival=not stamps_are_sends)
        if times is not None:
            ordered = np.maximum.accumulate(times)
            tolerance = _TOLERANCE_IN_GAPS * ordered[-1] / len(times)
            if np.mean(ordered - times > tolerance) > _MAX_OUT_OF_ORDER:
                return _distrusted("the send times that the timestamps imply are out of order")
            return ordered, "the lines' timestamps", []

    summaries = [run.summary for run in runs]
    if not runs or not all(
        summary and summary.total_ms > 0 and summary.sent > 1 for summary in summaries
    ):
        return None, None, []
    if any(run.is_adaptive and run.overlapped for run in runs):
        note = (
            "ping -A sent neither at a fixed interval nor after each reply, so its total time "
            "does not show when the probes were sent; add -D to log timestamps"
        )
        return None, None, [note]
    gaps_by_run = list(map(_send_gaps, runs, delays))
    for gaps, probes in zip(gaps_by_run, probes_by_run, strict=True):
        if line := _overtaken_reply(gaps, probes):
            return _distrusted(
                f"the summary's total time means a probe every {gaps.mean():.3g} ms, but then the "
                f"reply on line {line} would have come before an earlier line's"
            )
    times = np.cumsum(np.append(0, np.concatenate(gaps_by_run)[:-1]))
    return times, "the summary's total time", []


def _distrusted(cause: str) -> tuple[None, None, list[str]]:
    """Return the result of `clock_of` for send times that the log itself contradicts."""
    fix = "give the true time between probes with --interval"
    return None, None, [f"{cause}, so these send times are not used; {fix}"]


def _send_gaps(run: PingRun, delays: Array) -> Array:
    """Return the time from each send of a run to the next, given the run's total time.

    The gaps are equal, except in a run of ping -A. Such a run sent each probe after the previous
    reply, so its gaps are the delays, adjusted to match the total.
    """
    assert run.summary
    pace = run.summary.total_ms / (run.summary.sent - 1)
    if not (run.is_adaptive and np.isfinite(delays).any()):
        return np.full(len(delays), pace)
    round_trips = np.nan_to_num(delays, nan=float(np.nanmean(delays)))
    # Delays that exceed the total are scaled down. If they fall short, each gets the same extra.
    scale = min(pace / (round_trips.mean() or 1), 1)
    extra = max(pace - round_trips.mean(), 0)
    return round_trips * scale + extra


def _overtaken_reply(gaps: Array, probes: dict[int, Probe]) -> int | None:
    """Return the line of a reply that contradicts these gaps between sends, if there is one.

    Ping prints replies as they arrive, so none can have arrived well before an earlier line's.
    """
    replies = [
        (probe.line, position, probe.delay)
        for position, probe in probes.items()
        if probe.sequence is not None
    ]
    lines, positions, delays = np.array(sorted(replies)).reshape(-1, 3).T
    arrivals = (np.cumsum(gaps) - gaps)[positions.astype(int)] + delays
    is_early = arrivals < np.fmax.accumulate(arrivals) - _TOLERANCE_IN_GAPS * gaps.mean()
    return int(lines[is_early.argmax()]) if is_early.any() else None
