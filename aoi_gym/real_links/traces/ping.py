"""The output of ping and of tools like it: a line for each probe, within runs of the command.

Unix numbers its requests, so losses show as gaps. Windows prints one line for each request.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.errors import InputError
from aoi_gym.real_links.traces import clocks, ping_lines
from aoi_gym.real_links.traces.ping_lines import ADDRESS, FAILURE, LONGEST, End, Probe
from aoi_gym.real_links.traces.trace import Lines, Trace

MAX_PROBES = 20_000_000  # with those that only a gap or a summary tells of

_WRAP = 65_536
_HEADING = (":", "\uff1a", "---")
# No digits, and a full stop; or else no ASCII, since a misread code page garbles the stop too.
_SENTENCE = re.compile(r"\D{4,}[.\u3002]\s*|\D*[^\x00-\x7f]{2}\D*")


@dataclass
class _Run:
    """One ping command."""

    line: int
    names: set[str] = field(default_factory=set)  # of the target, from the first line
    first: int | None = None  # the sequence number to expect first
    end: End | None = None
    replies: list[Probe] = field(default_factory=list)
    awaits_replies: bool = False  # as ping -A does


def recognises(lines: list[str]) -> bool:
    head = [(n, line) for n, line in enumerate(lines[:2000], 1) if len(line) < LONGEST]
    started = any(
        line.lower().startswith(("ping ", "pinging ")) and ping_lines.start_of(line)
        for _, line in head
    )
    probes = [probe for n, line in head if (probe := ping_lines.probe_of(n, line))]
    replies = [probe for probe in probes if not math.isnan(probe.delay)]
    # A time with neither an address nor a number proves little, unless most lines have one.
    is_sure = any(reply.host or reply.sequence is not None for reply in replies)
    is_usual = 2 * len(replies) >= sum(bool(line.strip()) for _, line in head) > 0
    summed_up = any(" = " in line and "%" in line and ping_lines.end_of(line) for _, line in head)
    return started or is_sure or is_usual or summed_up


def read(lines: list[str]) -> Trace:
    whole_runs, skipped, stamps_are_sends = _runs(lines)
    runs = [part for run in whole_runs for part in _split_at_restarts(run)]
    _require_replies(runs, skipped)
    ordered = [_in_order(run) for run in runs]
    if sum(sent for _, sent in ordered) > MAX_PROBES:
        raise InputError(f"its numbering is past the limit of {MAX_PROBES:,} probes")
    _require_one_host(runs, [firsts for firsts, _ in ordered])
    parts = [_delays_and_stamps(firsts, sent) for firsts, sent in ordered]
    delays, stamps = np.hstack([np.zeros((2, 0)), *parts])

    counted = {probe.line for firsts, _ in ordered for probe in firsts.values()}
    repeats = [probe for run in runs for probe in run.replies if probe.line not in counted]
    duplicates = [probe.line for probe in repeats if not math.isnan(probe.delay)]
    used = int(np.isfinite(delays).sum())
    lost = len(counted) + len(repeats) - used - len(duplicates)
    notes = []
    if len(runs) > 1:
        notes.append(f"{len(runs):,} runs of ping were joined")
    if duplicates:
        notes.append(f"{len(duplicates):,} duplicate replies were left out")
    times, clock = _clock(runs, [part[0] for part in parts], stamps, stamps_are_sends)
    tally = Lines.of(lines, used, lost, skipped + duplicates)
    return Trace.of(
        delays, "ms", "ping", notes=tuple(notes), send_times=times, clock=clock, lines=tally
    )


def _require_replies(runs: list[_Run], skipped: list[int]) -> None:
    """A summary counts the replies, and so shows whether lines for them are missing."""
    for run in runs:
        if not (run.end and run.end.received > len(run.replies)):
            continue
        if skipped and run.names:
            raise InputError(
                f"ping's summary tells of {run.end.received:,} replies, but only "
                f"{len(run.replies):,} were understood, and line {skipped[0]} was not; give the "
                "delays one a line"
            )
        if not any(other.replies for other in runs):
            raise InputError("it holds no delays, only ping's summary of them; run ping without -q")


def _require_one_host(runs: list[_Run], firsts: list[dict[int, Probe]]) -> None:
    known: set[str] = set()
    for run, own in zip(runs, firsts, strict=True):
        hosts = _hosts(run, [probe for probe in own.values() if not math.isnan(probe.delay)])
        if known and hosts and not known & hosts:
            raise _several_hosts(run.line, min(known), min(hosts))
        known |= hosts


def _delays_and_stamps(firsts: dict[int, Probe], sent: int) -> Array:
    rows = np.full((2, sent), np.nan)
    rows[0, list(firsts)] = [probe.delay for probe in firsts.values()]
    rows[1, list(firsts)] = [probe.stamp for probe in firsts.values()]
    return rows


def _runs(lines: list[str]) -> tuple[list[_Run], list[int], bool]:
    """Also the lines that were not understood, and whether timestamps had lines of their own."""
    runs: list[_Run] = []
    skipped: list[int] = []
    run, listing, in_summary = None, False, False  # listing: a line here is one request
    sent_at, stamps_are_sends, clock_stepped = math.nan, False, False
    for number, line in enumerate(lines, 1):
        if not line or line.isspace():
            continue
        line = line.replace("\u00a0", " ")
        probe = ping_lines.probe_of(number, line) if len(line) < LONGEST else None
        if probe is None:
            if len(line) >= LONGEST:
                skipped.append(number)
            elif start := ping_lines.start_of(line):
                runs.append(run := _Run(number, *start))
                listing, in_summary = start.first is None, False
            elif end := ping_lines.end_of(line):
                if run:
                    run.end = end
                run, listing, in_summary = None, False, True
            elif line.rstrip().endswith(_HEADING) or "statisti" in line.lower():
                listing, in_summary = False, True
            elif not in_summary and _tells_of_a_loss(line, run, listing):
                probe = Probe(number, None, math.nan, None, False, ping_lines.stamp_of(line))
            elif not math.isnan(stamp := ping_lines.stamp_of(line)) and len(line) < 48:
                sent_at, in_summary = stamp, False
            elif in_summary:
                if runs and "ipg/ewma" in line:
                    runs[-1].awaits_replies = True
            else:
                skipped.append(number)
                clock_stepped = "time of day" in line
        if probe:
            if clock_stepped and probe.delay == 0:  # ping's stand-in for a delay that it lost
                probe = probe._replace(delay=math.nan)
            if math.isnan(probe.stamp) and not math.isnan(sent_at):
                probe, stamps_are_sends = probe._replace(stamp=sent_at), True
            if run is None:
                runs.append(run := _Run(number))
            run.replies.append(probe)
            sent_at, in_summary, clock_stepped = math.nan, False, False
    return runs, skipped, stamps_are_sends


def _tells_of_a_loss(line: str, run: _Run | None, listing: bool) -> bool:
    """Known words do. Between Windows' first line and its summary, so does any bare sentence."""
    if run and (run.first is not None or (run.replies and run.replies[-1].sequence is not None)):
        return False  # the numbers tell
    return bool(FAILURE.search(line) or (listing and _SENTENCE.fullmatch(ADDRESS.sub("", line))))


def _clock(
    runs: list[_Run], delays: list[Array], stamps: Array, stamps_are_sends: bool
) -> tuple[Array | None, str | None]:
    every = np.concatenate([np.zeros(0), *delays])
    if np.isfinite(stamps).sum() > np.isfinite(every).sum() / 2:
        seconds = stamps if np.nanmax(stamps) > 1e8 else clocks.across_midnight(stamps)
        times = clocks.send_times(
            1000 * (seconds - np.nanmin(seconds)), every, not stamps_are_sends
        )
        if times is not None:
            return np.maximum.accumulate(times), "the lines' timestamps"
    gaps = []
    for run, own in zip(runs, delays, strict=True):
        if not (run.end and run.end.took > 0 and run.end.sent > 1):
            return None, None
        pace = run.end.took / (run.end.sent - 1)
        gaps.append(np.full(len(own), pace))
        if run.awaits_replies and np.isfinite(own).any():
            flights = np.nan_to_num(own, nan=float(np.nanmean(own)))
            gaps[-1] = flights * min(pace / (flights.mean() or 1), 1) + max(
                pace - flights.mean(), 0
            )
    if not gaps:
        return None, None
    return np.cumsum(np.append(0, np.concatenate(gaps)[:-1])), "the summary's total time"


def _split_at_restarts(run: _Run) -> list[_Run]:
    """Runs that were appended without their first lines show as numbers that start again."""
    replies, cuts = run.replies, [0]
    for i in (i for i, reply in enumerate(replies) if i and reply.sequence in (0, 1, 2)):
        reply, before = replies[i], replies[i - 1].sequence
        if reply.duplicate or reply.host != replies[cuts[-1]].host or before is None:
            continue
        after = replies[i + 1].sequence if i + 1 < len(replies) else None
        assert reply.sequence is not None
        # A late or doubled reply is followed by the old count, a wrap follows a number near 65,536.
        goes_back = after is not None and reply.sequence < after <= before < _WRAP - 1000
        seen = goes_back and any(r.sequence == after for r in replies[cuts[-1] : cuts[-1] + 50])
        single_shots = not run.names and len(replies) > 2 and replies[-1].sequence == before
        if seen or (goes_back and before > 1000) or (single_shots and before == reply.sequence):
            cuts.append(i)
    if len(cuts) == 1:
        return [run]
    parts = zip(cuts, [*cuts[1:], len(replies)], strict=True)
    runs = [_Run(replies[start].line, replies=replies[start:stop]) for start, stop in parts]
    runs[0].names, runs[0].first, runs[-1].end = run.names, run.first, run.end
    return runs


def _in_order(run: _Run) -> tuple[dict[int, Probe], int]:
    """What first became of each request, by its place in the run; and the number of requests."""
    numbered = [reply for reply in run.replies if reply.sequence is not None]
    sent = run.end.sent if run.end else 0
    if not numbered:
        probes = run.replies
        if run.names and 0 < sent < len(probes):  # then some sentence told of no loss
            doubtful = [probe.line for probe in probes if math.isnan(probe.delay)]
            extra = set(doubtful[::-1][: len(probes) - sent])
            probes = [probe for probe in probes if probe.line not in extra]
        return dict(enumerate(probes)), max(sent if run.names else 0, len(probes))
    firsts: dict[int, Probe] = {}
    lowest = highest = numbered[0].sequence or 0
    for reply in numbered:
        position = highest + ((reply.sequence or 0) - highest + _WRAP // 2) % _WRAP - _WRAP // 2
        if position < highest - _WRAP // 8:  # no reply is that late: this follows a long outage
            position += _WRAP
        if position > highest:
            highest = position
        elif position < lowest:
            lowest = position
        if position not in firsts or math.isnan(firsts[position].delay):
            firsts[position] = reply
    origin = min(lowest, lowest if run.first is None else run.first)
    has_its_start = run.names or lowest <= 1
    count = max(highest - origin + 1, sent if has_its_start else 0)
    return {position - origin: probe for position, probe in firsts.items()}, count


def _hosts(run: _Run, first_replies: list[Probe]) -> set[str]:
    """The names of the one host that a run measured."""
    # With no first line to show a broadcast, a second host's replies are no mere duplicates.
    replies = first_replies if run.names else [r for r in run.replies if not r.duplicate]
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
