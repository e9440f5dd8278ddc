"""Parse single lines of the output of ping and similar tools.

Lines are recognised by their structure wherever possible, so that neither the language nor a
wrongly decoded code page matters. Words are used only where the structure is not enough.
"""

import math
import re
from typing import NamedTuple

from aoi_gym.common.errors import InputError
from aoi_gym.real_links.traces import clocks
from aoi_gym.real_links.traces.trace import UNITS, unit_factor

MAX_PING_LINE = 500  # Ping prints no longer lines, and the patterns would be slow on them.

# An IPv4 or IPv6 address.
ADDRESS = re.compile(
    r"(?<![\d.])\d{1,3}(?:\.\d{1,3}){3}(?!\.?\d)"
    r"|(?<![\da-f:])(?:(?:[\da-f]{1,4}:){7}[\da-f]{1,4}|[\da-f:]{0,34}::(?:[\da-f:]{0,34}[\da-f])?)",
    re.I,
)
# Words that report a lost probe, in the languages that Windows is most often set to.
FAILURE = re.compile(
    r"timed?[ -]?out(?!\s*[=:]\s*\d)|unreachable|no (?:response|reply|answer|route)|refused"
    r"|fail(?:ed|ure)|expired|exceeded|not find|is closed|berschreitung|erreichbar|agotado"
    r"|inaccesible|d.attente|joindre|scadut|esgotado|\u8d85\u65f6"
    r"|\u30bf\u30a4\u30e0\u30a2\u30a6\u30c8|\u0440\u0435\u0432\u044b\u0448\u0435\u043d",
    re.I,
)

# The lines of particular tools, which are tried first. A match without a delay is a loss.
_KNOWN_LINES = [
    re.compile(pattern)
    for pattern in (
        # Linux and BSD. The general rules would give the same result, but more slowly.
        r"from (?P<host>[\d.]+): icmp_seq=(?P<seq>\d{1,10}) ttl=\d+ time=(?P<ms>\d+\.?\d*) ms$",
        # fping -l, -c or -C
        r"(?<!\S)(?P<host>\S+) +: \[(?P<seq>\d{1,10})\], "
        r"(?:\d+ bytes, (?P<ms>\d+\.?\d*) ms|timed out)",
        # PsPing
        r"^(?:Connecting to|Reply from) (?P<host>[\d.]{7,15})(?::\d+)?(?P<seq>)"
        r"(?:: from \S+)?: (?P<ms>\d+\.\d+)ms$",
        # MikroTik
        r"^ *(?P<seq>\d{1,10}) (?P<host>[\d.]{7,15}) {10,}"
        r"(?:\d+ +\d+ (?P<ms>(?:\d+[mu]?s){1,3}) *|timeout *)$",
    )
]
# Unix puts the number of the request before the TTL, under whatever name.
_SEQUENCE = re.compile(
    r"(?:icmp_[sr]eq[= ]|(?<![a-z])seq(?:no|uence)?=|=(?=\d+ (?:ttl|hlim)=\d+ ))(\d{1,10})", re.I
)
# A labelled time such as "time=12.5 ms". The groups are the label, = or <, the number and the unit.
_TIME = re.compile(
    r"([a-z_-]{0,12}) ?([=<])\s*(-?\d++(?:[.,]\d++)?)\s*+([^\s\d=<,;(.:]{1,8}+)(?!\s*[=<])", re.I
)
_DELAY_LABELS = ("rtt", "time", "latency", "delay", "zeit", "temps", "tiempo", "tempo", "durata")
_OTHER_LABELS = re.compile(r"min|max|avg|average|mean|dev|jitter|ipdv|timeout|total|interval", re.I)
# A Unix time in s or ms at the start of a line, as in "[1772000000.5]".
_EPOCH = re.compile(r"\W?([12]\d{9}(?:\d{3})?(?:[.,]\d+)?)\b")
# "PING example.org (192.0.2.1) 56(84) bytes of data." The first group is the target.
_UNIX_START = re.compile(r"\bH?PING6?(?:\([^)]*\).*-->)? ([^\s(]+)(.*\d.*|$)", re.I)
# "5 packets transmitted, 4 received, 20% packet loss, time 4005ms", in any language.
_UNIX_END = re.compile(r"(?<![\d.:])(\d{1,10})[^\d,.:]*, [^\d,]*(\d{1,10})[^\d,]*, .*%(.*)")
# "Packets: Sent = 5, Received = 4, Lost = 1 (20% loss),", in any language.
_WINDOWS_END = re.compile(r"= ?(\d{1,10})[^\d=]+= ?(\d{1,10})[^\d=]+= ?\d+ ?(?:\(|,|$)")


class Probe(NamedTuple):
    """A line that reports a reply or a loss."""

    line: int  # The line number, from 1.
    sequence: int | None  # The request's sequence number, if the tool prints one.
    delay: float  # In ms, or NaN for a loss.
    host: str | None
    duplicate: bool  # Whether ping marked the reply with "DUP".
    stamp: float  # The line's timestamp in seconds, or NaN.


class PingHeader(NamedTuple):
    """The line with which a ping command starts."""

    names: set[str]  # The target's host name and address.
    first: int | None  # The first sequence number, or None if requests are not numbered.


class PingSummary(NamedTuple):
    """The totals that a ping command prints when it ends."""

    sent: int
    received: int
    total_ms: float  # How long the command ran, or NaN if it does not say.


def parse_timestamp(line: str) -> float:
    """Return the timestamp near a line's start, in seconds since 1970 or midnight, or NaN."""
    if epoch := _EPOCH.match(line):
        value = float(epoch[1].replace(",", "."))
        return value / 1000 if value > 1e11 else value
    return clocks.time_of_day(line[:48]) if line.count(":", 0, 48) > 1 else math.nan


def parse_probe(number: int, line: str) -> Probe | None:
    """Parse the line with this number as a reply or a loss, or return None if it is neither."""
    for form in _KNOWN_LINES:
        if found := form.search(line):
            delay, stamp = _milliseconds(found["ms"] or "nan"), parse_timestamp(line)
            sequence_number = int(found["seq"]) if found["seq"] else None
            return Probe(number, sequence_number, delay, found["host"], False, stamp)
    sequence, address = _SEQUENCE.search(line), ADDRESS.search(line)
    label, delay = _delay_of(line)
    is_reply = label in _DELAY_LABELS or (address and label is not None)
    # An unnumbered line with several commas is a summary, or a row of a table.
    if not sequence and (not is_reply or line.count(",") > 1):
        return None
    if delay < 0:
        raise InputError(
            f"line {number}: the delay {delay:g} is negative, perhaps because the system's clock "
            "was set while ping ran; remove that line"
        )
    if FAILURE.search(line):  # Some tools print their timeout as if it were a delay.
        delay = math.nan
    elif label is None and sequence and "=" in line[sequence.end() :]:
        return None  # The line has values, but none is known to be a delay.
    host = address[0].lower() if address and not math.isnan(delay) else None
    sequence_number = int(sequence[1]) if sequence else None
    return Probe(number, sequence_number, delay, host, "DUP" in line.upper(), parse_timestamp(line))


def _milliseconds(text: str) -> float:
    """Parse a plain number of milliseconds, or MikroTik's notation such as "3ms800us"."""
    if not text.endswith("s"):
        return float(text)
    return sum(int(n) * unit_factor(unit, "ms") for n, unit in re.findall(r"(\d+)([mu]?s)", text))


def line_prefix(line: str) -> str:
    """Return a line up to the end of its first address, with other numbers masked.

    All of a tool's probe lines share this prefix, such as "Reply from 192.0.2.1".
    """
    address = ADDRESS.search(line)
    return re.sub(r"\d+", "0", line[: address.start()]) + address[0] if address else ""


def _delay_of(line: str) -> tuple[str | None, float]:
    """Return the label and the value in ms of a line's delay, or None and NaN if it has none.

    A time with a label such as "rtt" is preferred. Otherwise it is the first time that is not
    labelled as something else, such as "avg".
    """
    times: dict[str | None, float] = {}
    for label, sign, digits, word in _TIME.findall(line):
        # Windows cuts "ms" short in some languages, and writes <1ms for what would be zero.
        is_unit = word.lower() in UNITS or word == "m" or not word.isascii()
        if is_unit and not _OTHER_LABELS.search(label):
            value = float(digits.replace(",", ".")) * (0.5 if sign == "<" else 1)
            times.setdefault(
                label.lower(), value * unit_factor(UNITS.get(word.lower(), "ms"), "ms")
            )
    label = next((label for label in (*_DELAY_LABELS, *times) if label in times), None)
    return label, times.get(label, math.nan)


def parse_header(line: str) -> PingHeader | None:
    """Parse the line that names the target and the packet size, or return None for any other."""
    address, unix = ADDRESS.search(line), _UNIX_START.search(line)
    has_size = re.search(r"(?<![\w.:%-])\d{1,5}(?![\w.:-])", line, re.ASCII)
    if not (address and has_size) or ">" in line.replace("-->", ""):
        return None
    if line.rstrip().endswith((":", "\uff1a")):  # Windows ends the line with a colon.
        name = re.search(r"([\w.-]+) \[([^]]+)\]", line, re.ASCII)
        return PingHeader(
            {part.lower() for part in (name.groups() if name else [address[0]])}, None
        )
    if not unix or not re.search(r"\(|byte", line) or "%" in line.split(")")[-1]:
        return None
    is_bsd = "):" in line or "-->" in line  # BSD and BusyBox number requests from 0.
    target = unix[1] if "-->" in line else address[0]  # ping6 names the source first
    return PingHeader({unix[1].lower(), target.lower()}, 0 if is_bsd else 1)


def parse_summary(line: str) -> PingSummary | None:
    """Parse the line that counts the probes sent and received, or return None for any other."""
    if unix := _UNIX_END.search(line):
        total = re.search(r"(\d{1,12})\s*(?:ms|[^\x00-\x7f])", unix[3])
        return PingSummary(int(unix[1]), int(unix[2]), float(total[1]) if total else math.nan)
    windows = _WINDOWS_END.search(line)
    return PingSummary(int(windows[1]), int(windows[2]), math.nan) if windows else None
