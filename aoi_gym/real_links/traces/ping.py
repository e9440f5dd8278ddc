"""Read the output of ping and similar tools, which print one line for each probe.

Unix numbers its requests, so a loss shows as a gap in the numbers. Windows does not, but prints a
line for every request, whether it was answered or not. A log may hold several runs of the command.
"""

import math
import re

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import ping_lines
from aoi_gym.real_links.traces.ping_clock import clock_of
from aoi_gym.real_links.traces.ping_lines import MAX_PING_LINE, Probe
from aoi_gym.real_links.traces.ping_runs import (
    SEQUENCE_MODULUS,
    PingRun,
    parse_runs,
    split_at_restarts,
)
from aoi_gym.real_links.traces.trace import LineCounts, Trace

MAX_PROBES = 20_000_000  # This includes lost probes that have no line.
# Without a header, numbers that start later than this may be the tail of a longer log.
_MAX_LOST_AT_START = 20
_LAST_LINES = 12  # This many lines at the end are searched for a percentage of losses.
_MAX_NOTES = 5
_PERCENT = re.compile(r"(?<![\w.,])(\d{1,3}(?:[.,]\d+)?) ?%(?!\w)")


def recognises(lines: list[str]) -> bool:
    """Return whether the first lines look like the output of ping."""
    head = [(n, line) for n, line in enumerate(lines[:2000], 1) if len(line) < MAX_PING_LINE]
    has_header = any(
        line.lower().startswith(("ping ", "pinging ")) and ping_lines.parse_header(line)
        for _, line in head
    )
    probes = [probe for n, line in head if (probe := ping_lines.parse_probe(n, line))]
    replies = [probe for probe in probes if not math.isnan(probe.delay)]
    # A time with neither an address nor a number proves little, unless most lines have one.
    has_clear_reply = any(reply.host or reply.sequence is not None for reply in replies)
    is_mostly_replies = 2 * len(replies) >= sum(bool(line.strip()) for _, line in head) > 0
    has_summary = any(
        " = " in line and "%" in line and ping_lines.parse_summary(line) for _, line in head
    )
    return has_header or has_clear_reply or is_mostly_replies or has_summary


def read(lines: list[str]) -> Trace:
    """Read ping's output into a trace in ms, joining all of its runs."""
    whole_runs, skipped, stamps_are_sends = parse_runs(lines)
    runs = [part for run in whole_runs for part in split_at_restarts(run)]
    _require_replies(runs, skipped)
    ordered = [_order_probes(run) for run in runs]
    if sum(sent for _, sent in ordered) > MAX_PROBES:
        raise InputError(f"its sequence numbers imply more than the limit of {MAX_PROBES:,} probes")
    probes_by_run = [probes for probes, _ in ordered]
    _require_one_host(runs, probes_by_run)
    arrays = [_delays_and_stamps(probes, sent) for probes, sent in ordered]
    delays_by_run = [run_delays for run_delays, _ in arrays]
    delays, stamps = np.hstack([np.zeros((2, 0)), *arrays])

    # A request may have further lines: a duplicate reply, or a timeout before its late reply.
    counted = {probe.line for probes in probes_by_run for probe in probes.values()}
    repeats = [probe for run in runs for probe in run.replies if probe.line not in counted]
    duplicates = [probe.line for probe in repeats if not math.isnan(probe.delay)]
    used = int(np.isfinite(delays).sum())
    lost = len(counted) + len(repeats) - used - len(duplicates)
    notes = []
    if len(runs) > 1:
        notes.append(f"{len(runs):,} runs of ping were joined")
    if duplicates:
        notes.append(f"duplicate replies were left out, {len(duplicates):,} in all")
    times, clock, clock_notes = clock_of(
        runs, probes_by_run, delays_by_run, stamps, stamps_are_sends
    )
    notes += clock_notes + _notes_on_uncounted_losses(runs, delays_by_run, lines, skipped)
    counts = LineCounts.of(lines, used, lost, skipped + duplicates)
    return Trace.of(
        delays, "ms", "ping", notes=tuple(notes), send_times=times, clock=clock, lines=counts
    )


def _notes_on_uncounted_losses(
    runs: list[PingRun], delays_by_run: list[Array], lines: list[str], skipped: list[int]
) -> list[str]:
    """Return notes on any summary or skipped line that suggests more losses than were counted."""
    notes = []
    for run, delays in zip(runs, delays_by_run, strict=True):
        if not run.summary:
            continue
        sent, received, _ = run.summary
        replies = int(np.isfinite(delays).sum())
        if sent != len(delays) or min(received, sent) != replies:
            notes.append(
                f"ping's summary counts {sent:,} probes and {received:,} replies, but "
                f"the run that starts on line {run.line} shows {len(delays):,} and {replies:,}"
            )
    is_numbered = all(run.replies and run.replies[0].sequence is not None for run in runs)
    if skipped and not is_numbered and not all(run.summary for run in runs):
        notes.append(
            f"{len(skipped):,} of the lines could not be read, starting with line {skipped[0]}; "
            "any lost probes that they report are not counted"
        )
    if not any(run.summary for run in runs):
        # A summary that was not recognised may still give the percentage lost or received.
        lost = np.isnan(np.concatenate([[], *delays_by_run]))
        share = 100 * lost.mean() if len(lost) else 0
        for line in lines[-_LAST_LINES:]:
            stated = [
                float(percent.replace(",", "."))
                for percent in _PERCENT.findall(line[:MAX_PING_LINE])
            ]
            # A percentage agrees if it is within one point of the share lost or the share received.
            if stated and all(
                min(abs(percent - share), abs(100 - percent - share)) > 1 for percent in stated
            ):
                notes.append(
                    f"{share:.1f}% of the probes were read as lost, but the log says "
                    f"{short_repr(line)}"
                )
    return notes[:_MAX_NOTES]


def _require_replies(runs: list[PingRun], skipped: list[int]) -> None:
    """Raise an InputError if a summary counts replies whose lines are absent or unreadable."""
    for run in runs:
        if not (run.summary and run.summary.received > len(run.replies)):
            continue
        if skipped and run.names:
            raise InputError(
                f"ping's summary counts {run.summary.received:,} replies, but only "
                f"{len(run.replies):,} were understood, and line {skipped[0]} was not; save the "
                "delays in a file with one number on each line"
            )
        if not any(other.replies for other in runs):
            raise InputError("it holds no delays, only ping's summary of them; run ping without -q")


def _require_one_host(runs: list[PingRun], probes_by_run: list[dict[int, Probe]]) -> None:
    """Raise an InputError unless all runs measured the same host."""
    known: set[str] = set()
    for run, probes in zip(runs, probes_by_run, strict=True):
        hosts = _hosts(run, [probe for probe in probes.values() if not math.isnan(probe.delay)])
        if known and hosts and not known & hosts:
            raise _several_hosts(run.line, min(known), min(hosts))
        known |= hosts


def _delays_and_stamps(probes: dict[int, Probe], sent: int) -> Array:
    """Return a row of delays and a row of timestamps, with NaN for requests that have no line."""
    rows = np.full((2, sent), np.nan)
    rows[0, list(probes)] = [probe.delay for probe in probes.values()]
    rows[1, list(probes)] = [probe.stamp for probe in probes.values()]
    return rows


def _order_probes(run: PingRun) -> tuple[dict[int, Probe], int]:
    """Put a run's probes in the order of sending.

    Returns:
        The probes that have a line, by their position in the run, and the number of requests.
    """
    numbered = [reply for reply in run.replies if reply.sequence is not None]
    sent = run.summary.sent if run.summary else 0
    # A run is complete if it has its header, or every reply that its summary counts.
    replies = sum(not (math.isnan(reply.delay) or reply.duplicate) for reply in run.replies)
    is_complete = bool(run.names) or (run.summary is not None and run.summary.received == replies)
    if not numbered:
        probes = run.replies
        if run.names and 0 < sent < len(probes):  # Some sentences were mistaken for losses.
            losses = [probe.line for probe in probes if math.isnan(probe.delay)]
            extra = set(losses[::-1][: len(probes) - sent])
            probes = [probe for probe in probes if probe.line not in extra]
        return dict(enumerate(probes)), max(sent if is_complete else 0, len(probes))

    by_number = _first_replies(numbered)
    lowest, highest = min(by_number), max(by_number)
    # The origin is the number of the run's first request, which may have been lost.
    origin = lowest if run.first is None else min(lowest, run.first)
    if not run.names and lowest > max(replies, _MAX_LOST_AT_START):
        is_complete = False
    if is_complete and sent and run.first is None:  # Count back from the end by the summary.
        origin = min(lowest, max(highest + 1 - sent, 0))
    has_its_start = is_complete or lowest <= 1
    count = max(highest - origin + 1, sent if has_its_start else 0)
    return {number - origin: probe for number, probe in by_number.items()}, count


def _first_replies(replies: list[Probe]) -> dict[int, Probe]:
    """Map each sequence number to its first reply, counting on where the numbers wrap around."""
    by_number: dict[int, Probe] = {}
    highest, half = replies[0].sequence or 0, SEQUENCE_MODULUS // 2
    for reply in replies:
        # This is the signed distance from the highest number so far, the short way around.
        step = ((reply.sequence or 0) - highest + half) % SEQUENCE_MODULUS - half
        if step < -SEQUENCE_MODULUS // 8:  # No reply is this late, so it follows a long outage.
            step += SEQUENCE_MODULUS
        number = highest + step
        if step > 0:
            highest = number
        # A late reply replaces the line that reported its timeout.
        if number not in by_number or math.isnan(by_number[number].delay):
            by_number[number] = reply
    return by_number


def _hosts(run: PingRun, first_replies: list[Probe]) -> set[str]:
    """Return the names of the host that a run measured, or raise if it measured several."""
    # A broadcast ping gets extra replies from other hosts, which are ignored. Without a header,
    # such replies more likely come from a second ping command, so all of them are checked.
    replies = (
        first_replies if run.names else [reply for reply in run.replies if not reply.duplicate]
    )
    host = None
    for reply in replies:
        if host and reply.host and reply.host != host:
            raise _several_hosts(reply.line, host, reply.host)
        host = host or reply.host
    return run.names | ({host} if host else set())


def _several_hosts(line: int, one: str, other: str) -> InputError:
    return InputError(
        f"line {line}: several hosts, {one} and {other}; give one host's lines at a time"
    )
