"""Ping's lines, grouped into the runs of the command that printed them."""

import math
import re
from dataclasses import dataclass, field

from aoi_gym.real_links.traces import ping_lines
from aoi_gym.real_links.traces.ping_lines import ADDRESS, FAILURE, LONGEST, End, Probe

WRAP = 65_536
_HEADING = (":", "\uff1a", "---")
# No digits, and a full stop; or else no ASCII, since a misread code page garbles the stop too.
_SENTENCE = re.compile(r"\D{4,}[.\u3002]\s*|\D*[^\x00-\x7f]{2}\D*")


@dataclass
class Run:
    """One ping command."""

    line: int
    names: set[str] = field(default_factory=set)  # of the target, from the first line
    first: int | None = None  # the sequence number to expect first
    end: End | None = None
    replies: list[Probe] = field(default_factory=list)
    is_adaptive: bool = False  # as under ping -A, which sends at the smoothed round trip
    overlapped: bool = False  # if its summary says that several probes were in flight at once


def runs_of(lines: list[str]) -> tuple[list[Run], list[int], bool]:
    """Also the lines that were not understood, and whether timestamps had lines of their own."""
    runs: list[Run] = []
    skipped: list[int] = []
    run, listing, in_summary = None, False, False  # listing: a line here is one request
    sent_at, stamps_are_sends, clock_stepped = math.nan, False, False
    last_reply, was_lost = "", False  # was_lost: on the line before, which may go on in this one
    unread: list[int] = []  # lines that count as a summary only if no more probes follow
    for number, line in enumerate(lines, 1):
        if not line or line.isspace():
            continue
        line = line.replace("\u00a0", " ")
        probe = ping_lines.probe_of(number, line) if len(line) < LONGEST else None
        if probe is None:
            if len(line) >= LONGEST:
                skipped.append(number)
            elif start := ping_lines.start_of(line):
                runs.append(run := Run(number, *start))
                listing, in_summary, unread = start.first is None, False, []
            elif end := ping_lines.end_of(line):
                if run:
                    run.end = end
                run, listing, in_summary, unread = None, False, True, []
            elif not in_summary and _is_unanswered(line, last_reply, run):
                probe = Probe(number, None, math.nan, None, False, ping_lines.stamp_of(line))
            elif was_lost:
                pass
            elif line.rstrip().endswith(_HEADING) or "statisti" in line.lower():
                listing, in_summary, unread = False, True, [*unread, number]
            elif not in_summary and _tells_of_a_loss(line, run, listing):
                probe = Probe(number, None, math.nan, None, False, ping_lines.stamp_of(line))
            elif not math.isnan(stamp := ping_lines.stamp_of(line)) and len(line) < 48:
                sent_at, in_summary = stamp, False
            elif in_summary:
                if runs and "ipg/ewma" in line:
                    runs[-1].is_adaptive, runs[-1].overlapped = True, "pipe" in line
                unread.append(number)
            else:
                skipped.append(number)
                clock_stepped = "time of day" in line
        was_lost = bool(probe) and line.rstrip().endswith(":")
        if probe:
            skipped, unread = skipped + unread if run and unread else skipped, []
            last_reply = last_reply if math.isnan(probe.delay) else line
            if clock_stepped and probe.delay == 0:  # ping's stand-in for a delay that it lost
                probe = probe._replace(delay=math.nan)
            if math.isnan(probe.stamp) and not math.isnan(sent_at):
                probe, stamps_are_sends = probe._replace(stamp=sent_at), True
            if run is None:
                runs.append(run := Run(number))
            run.replies.append(probe)
            sent_at, in_summary, clock_stepped = math.nan, False, False
    return runs, sorted(skipped), stamps_are_sends


def _is_unanswered(line: str, last_reply: str, run: Run | None) -> bool:
    """A line that opens as the replies do but has no delay is a loss, in whatever words."""
    if not (run and run.replies) or run.replies[-1].sequence is not None:
        return False
    opening = ping_lines.opening_of(last_reply)
    return bool(opening) and ping_lines.opening_of(line) == opening


def _tells_of_a_loss(line: str, run: Run | None, listing: bool) -> bool:
    """Known words do. Between Windows' first line and its summary, so does any bare sentence."""
    if run and (run.first is not None or (run.replies and run.replies[-1].sequence is not None)):
        return False  # the numbers tell
    return bool(FAILURE.search(line) or (listing and _SENTENCE.fullmatch(ADDRESS.sub("", line))))


def split_at_restarts(run: Run) -> list[Run]:
    """Runs that were appended without their first lines show as numbers that start again."""
    replies, cuts = run.replies, [0]
    for i in (i for i, reply in enumerate(replies) if i and reply.sequence in (0, 1, 2)):
        reply, before = replies[i], replies[i - 1].sequence
        if reply.duplicate or reply.host != replies[cuts[-1]].host or before is None:
            continue
        after = replies[i + 1].sequence if i + 1 < len(replies) else None
        assert reply.sequence is not None
        # A late or doubled reply is followed by the old count, a wrap follows a number near 65,536.
        goes_back = after is not None and reply.sequence < after <= before < WRAP - 1000
        seen = goes_back and any(r.sequence == after for r in replies[cuts[-1] : cuts[-1] + 50])
        single_shots = not run.names and len(replies) > 2 and replies[-1].sequence == before
        if seen or (goes_back and before > 1000) or (single_shots and before == reply.sequence):
            cuts.append(i)
    if len(cuts) == 1:
        return [run]
    parts = zip(cuts, [*cuts[1:], len(replies)], strict=True)
    runs = [Run(replies[start].line, replies=replies[start:stop]) for start, stop in parts]
    runs[0].names, runs[0].first, runs[-1].end = run.names, run.first, run.end
    return runs
