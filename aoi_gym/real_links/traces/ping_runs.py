"""Group the lines of a ping log into runs. A run is the output of one ping command."""

import math
import re
from dataclasses import dataclass, field

from aoi_gym.real_links.traces import ping_lines
from aoi_gym.real_links.traces.ping_lines import ADDRESS, FAILURE, MAX_PING_LINE, PingSummary, Probe

SEQUENCE_MODULUS = 65_536  # ICMP sequence numbers have 16 bits.
_MAX_REORDERING = 1000  # A sequence number that jumps further than this is not a late reply.
_FIRST_REPLIES = 50  # This many replies at a run's start are searched for a repeated number.
_MAX_TIMESTAMP_LINE = 48  # A longer line holds more than a timestamp.
_HEADING = (":", "\uff1a", "---")  # The heading above a summary ends in one of these.
# A sentence without digits, such as "Request timed out." in any language. Text that is not ASCII
# needs no full stop, because a wrongly decoded code page garbles that too.
_SENTENCE = re.compile(r"\D{4,}[.\u3002]\s*|\D*[^\x00-\x7f]{2}\D*")


@dataclass
class PingRun:
    """The output of one ping command.

    Attributes:
        line: The number of its first line.
        names: The target's host name and address. It is empty if the header is missing.
        first: The first sequence number, if the header shows it.
        summary: The totals at the end, if there are any.
        replies: The lines that report a reply or a loss, in the order of printing.
        is_adaptive: Whether it ran with -A, which sends once in each smoothed round-trip time.
        overlapped: Whether an adaptive run had several probes in flight at once.
    """

    line: int
    names: set[str] = field(default_factory=set)
    first: int | None = None
    summary: PingSummary | None = None
    replies: list[Probe] = field(default_factory=list)
    is_adaptive: bool = False
    overlapped: bool = False


def parse_runs(lines: list[str]) -> tuple[list[PingRun], list[int], bool]:
    """Group lines into runs.

    Returns:
        The runs, the numbers of the lines that were not understood, and whether the timestamps
        are send times, which they are if they stand on lines of their own.
    """
    parser = _RunParser()
    for number, line in enumerate(lines, 1):
        if line and not line.isspace():
            parser.feed(number, line.replace("\u00a0", " "))
    return parser.runs, sorted(parser.skipped), parser.stamps_are_sends


class _RunParser:
    """A state machine that takes the lines of a log one at a time."""

    def __init__(self) -> None:
        self.runs: list[PingRun] = []
        self.skipped: list[int] = []
        self.stamps_are_sends = False
        self._run: PingRun | None = None  # The run that has not ended yet.
        self._line_per_request = False  # True between Windows' header and its summary.
        self._in_summary = False
        self._summary_lines: list[int] = []  # These count as skipped if more probes follow.
        self._next_send_time = math.nan  # From a timestamp on a line of its own.
        self._clock_stepped = False  # True after ping warns that the system clock was set.
        self._last_reply = ""
        self._continues_probe = False  # True if the last line was a probe and ended in a colon.

    def feed(self, number: int, line: str) -> None:
        """Process the line with this number, which is not blank."""
        if len(line) >= MAX_PING_LINE:
            self.skipped.append(number)
            probe = None
        else:
            probe = ping_lines.parse_probe(number, line) or self._parse_other(number, line)
        self._continues_probe = probe is not None and line.rstrip().endswith(":")
        if probe:
            self._add_probe(probe, line)

    def _parse_other(self, number: int, line: str) -> Probe | None:
        """Handle a line that is no ordinary probe, and return a lost probe if it reports one."""
        if header := ping_lines.parse_header(line):
            self._run = PingRun(number, header.names, header.first)
            self.runs.append(self._run)
            self._line_per_request = header.first is None
            self._in_summary, self._summary_lines = False, []
        elif summary := ping_lines.parse_summary(line):
            if self._run:
                self._run.summary = summary
            self._run, self._line_per_request = None, False
            self._in_summary, self._summary_lines = True, []
        elif self._is_reply_without_delay(line):
            return _lost_probe(number, line)
        elif self._continues_probe:
            pass  # This line only adds detail to the probe on the line before.
        elif line.rstrip().endswith(_HEADING) or "statisti" in line.lower():
            self._line_per_request, self._in_summary = False, True
            self._summary_lines.append(number)
        elif self._reports_loss(line):
            return _lost_probe(number, line)
        elif len(line) < _MAX_TIMESTAMP_LINE and not math.isnan(
            stamp := ping_lines.parse_timestamp(line)
        ):
            self._next_send_time, self._in_summary = stamp, False
        elif self._in_summary:
            if self.runs and "ipg/ewma" in line:  # Only ping -A and ping -f print this.
                self.runs[-1].is_adaptive = True
                self.runs[-1].overlapped = "pipe" in line
            self._summary_lines.append(number)
        else:
            self.skipped.append(number)
            self._clock_stepped = "time of day" in line
        return None

    def _add_probe(self, probe: Probe, line: str) -> None:
        """Append a probe to the current run, or start a run that has no header."""
        if self._run is None:
            self._run = PingRun(probe.line)
            self.runs.append(self._run)
        else:
            self.skipped += self._summary_lines
        if not math.isnan(probe.delay):
            self._last_reply = line
        if self._clock_stepped and probe.delay == 0:  # Ping prints 0 when it cannot time a reply.
            probe = probe._replace(delay=math.nan)
        if math.isnan(probe.stamp) and not math.isnan(self._next_send_time):
            probe = probe._replace(stamp=self._next_send_time)
            self.stamps_are_sends = True
        self._run.replies.append(probe)
        self._in_summary, self._summary_lines = False, []
        self._next_send_time, self._clock_stepped = math.nan, False

    def _is_reply_without_delay(self, line: str) -> bool:
        """Return whether a line starts as unnumbered replies do, and so reports a loss."""
        run = self._run
        if self._in_summary or not (run and run.replies) or run.replies[-1].sequence is not None:
            return False
        prefix = ping_lines.line_prefix(self._last_reply)
        return bool(prefix) and ping_lines.line_prefix(line) == prefix

    def _reports_loss(self, line: str) -> bool:
        """Return whether a line has words for a loss, or is a sentence among Windows' replies."""
        run = self._run
        is_numbered = run and (
            run.first is not None or (run.replies and run.replies[-1].sequence is not None)
        )
        if self._in_summary or is_numbered:  # Gaps in the numbers already show every loss.
            return False
        if FAILURE.search(line):
            return True
        return self._line_per_request and bool(_SENTENCE.fullmatch(ADDRESS.sub("", line)))


def _lost_probe(number: int, line: str) -> Probe:
    return Probe(number, None, math.nan, None, False, ping_lines.parse_timestamp(line))


def split_at_restarts(run: PingRun) -> list[PingRun]:
    """Split a run wherever its sequence numbers start again.

    That happens when the output of several commands was appended without their headers.
    """
    replies, cuts = run.replies, [0]
    for i in (i for i, reply in enumerate(replies) if i and reply.sequence in (0, 1, 2)):
        reply, before = replies[i], replies[i - 1].sequence
        if reply.duplicate or reply.host != replies[cuts[-1]].host or before is None:
            continue
        after = replies[i + 1].sequence if i + 1 < len(replies) else None
        assert reply.sequence is not None
        # After a late or duplicate reply the old count resumes, and after a restart it does not.
        counts_again = after is not None and reply.sequence < after <= before
        is_wraparound = before >= SEQUENCE_MODULUS - _MAX_REORDERING
        # After a small step back, the next number must also repeat one from the run's start.
        first_replies = replies[cuts[-1] : cuts[-1] + _FIRST_REPLIES]
        is_repeat = counts_again and any(early.sequence == after for early in first_replies)
        restarts = not is_wraparound and (is_repeat or (counts_again and before > _MAX_REORDERING))
        # A loop around "ping -c 1" prints the same number on every line.
        is_loop = not run.names and len(replies) > 2 and replies[-1].sequence == before
        if restarts or (is_loop and before == reply.sequence):
            cuts.append(i)
    if len(cuts) == 1:
        return [run]
    parts = zip(cuts, [*cuts[1:], len(replies)], strict=True)
    runs = [PingRun(replies[start].line, replies=replies[start:stop]) for start, stop in parts]
    runs[0].names, runs[0].first, runs[-1].summary = run.names, run.first, run.summary
    return runs
