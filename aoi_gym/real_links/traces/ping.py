"""The output of ping and of tools like it: a line for each probe, within runs of the command.

Unix numbers its requests, so losses show as gaps. Windows prints one line for each request.
"""

import math
import re

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import ping_lines
from aoi_gym.real_links.traces.ping_clock import clock_of
from aoi_gym.real_links.traces.ping_lines import LONGEST, Probe
from aoi_gym.real_links.traces.ping_runs import WRAP, Run, runs_of, split_at_restarts
from aoi_gym.real_links.traces.trace import Lines, Trace

MAX_PROBES = 20_000_000  # with those that only a gap or a summary tells of
_LOST_AT_FIRST = 20  # a numbering that starts later is taken for the tail of a longer log
_LAST_LINES, _MOST_NOTES = 12, 5
_PERCENT = re.compile(r"(?<![\w.,])(\d{1,3}(?:[.,]\d+)?) ?%(?!\w)")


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
    whole_runs, skipped, stamps_are_sends = runs_of(lines)
    runs = [part for run in whole_runs for part in split_at_restarts(run)]
    _require_replies(runs, skipped)
    ordered = [_in_order(run) for run in runs]
    if sum(sent for _, sent in ordered) > MAX_PROBES:
        raise InputError(f"its numbering is past the limit of {MAX_PROBES:,} probes")
    _require_one_host(runs, [firsts for firsts, _ in ordered])
    parts = [_delays_and_stamps(firsts, sent) for firsts, sent in ordered]
    delays = np.hstack([np.zeros((2, 0)), *parts])[0]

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
    times, clock, distrust = clock_of(runs, [own for own, _ in ordered], parts, stamps_are_sends)
    notes += distrust + _unaccounted(runs, parts, lines, skipped)
    tally = Lines.of(lines, used, lost, skipped + duplicates)
    return Trace.of(
        delays, "ms", "ping", notes=tuple(notes), send_times=times, clock=clock, lines=tally
    )


def _unaccounted(
    runs: list[Run], parts: list[Array], lines: list[str], skipped: list[int]
) -> list[str]:
    """Notes on any total, and any line, that may tell of losses which were not counted."""
    notes = []
    for run, (delays, _) in zip(runs, parts, strict=True):
        replies = int(np.isfinite(delays).sum())
        if run.end and (run.end.sent, min(run.end.received, run.end.sent)) != (
            len(delays),
            replies,
        ):
            notes.append(
                f"a summary tells of {run.end.sent:,} probes and {run.end.received:,} replies, but "
                f"the lines from {run.line} on show {len(delays):,} and {replies:,}"
            )
    is_numbered = all(run.replies and run.replies[0].sequence is not None for run in runs)
    if skipped and not is_numbered and not all(run.end for run in runs):
        notes.append(
            f"{len(skipped):,} lines were not understood, from line {skipped[0]}; if they tell of "
            "lost probes, those are not counted"
        )
    if not any(run.end for run in runs):  # then a summary in unknown words may still give a share
        lost = np.isnan(np.hstack([np.zeros((2, 0)), *parts])[0])
        share = 100 * lost.mean() if len(lost) else 0
        for line in lines[-_LAST_LINES:]:
            stated = [float(one.replace(",", ".")) for one in _PERCENT.findall(line[:LONGEST])]
            if stated and all(min(abs(one - share), abs(100 - one - share)) > 1 for one in stated):
                notes.append(
                    f"{share:.1f}% of the probes show as lost, but it says {short_repr(line)}"
                )
    return notes[:_MOST_NOTES]


def _require_replies(runs: list[Run], skipped: list[int]) -> None:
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


def _require_one_host(runs: list[Run], firsts: list[dict[int, Probe]]) -> None:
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


def _in_order(run: Run) -> tuple[dict[int, Probe], int]:
    """What first became of each request, by its place in the run; and the number of requests."""
    numbered = [reply for reply in run.replies if reply.sequence is not None]
    sent = run.end.sent if run.end else 0
    # With every reply that the summary counts, the run is whole even without its first line.
    replies = sum(not (math.isnan(reply.delay) or reply.duplicate) for reply in run.replies)
    is_whole = bool(run.names) or (run.end is not None and run.end.received == replies)
    if not numbered:
        probes = run.replies
        if run.names and 0 < sent < len(probes):  # then some sentence told of no loss
            doubtful = [probe.line for probe in probes if math.isnan(probe.delay)]
            extra = set(doubtful[::-1][: len(probes) - sent])
            probes = [probe for probe in probes if probe.line not in extra]
        return dict(enumerate(probes)), max(sent if is_whole else 0, len(probes))
    firsts: dict[int, Probe] = {}
    lowest = highest = numbered[0].sequence or 0
    for reply in numbered:
        position = highest + ((reply.sequence or 0) - highest + WRAP // 2) % WRAP - WRAP // 2
        if position < highest - WRAP // 8:  # no reply is that late: this follows a long outage
            position += WRAP
        if position > highest:
            highest = position
        elif position < lowest:
            lowest = position
        if position not in firsts or math.isnan(firsts[position].delay):
            firsts[position] = reply
    origin = min(lowest, lowest if run.first is None else run.first)
    is_whole = is_whole and (bool(run.names) or lowest <= max(replies, _LOST_AT_FIRST))
    if is_whole and sent and run.first is None:
        origin = min(lowest, max(highest + 1 - sent, 0))
    has_its_start = is_whole or lowest <= 1
    count = max(highest - origin + 1, sent if has_its_start else 0)
    return {position - origin: probe for position, probe in firsts.items()}, count


def _hosts(run: Run, first_replies: list[Probe]) -> set[str]:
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
