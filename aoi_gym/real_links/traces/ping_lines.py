"""One line of ping's output, or of a tool like it.

Lines are told apart by their shape where that can be done, so the language does not matter, nor
does a code page that was decoded wrongly. Words decide only what shape cannot.
"""

import math
import re
from typing import NamedTuple

from aoi_gym.common.errors import InputError
from aoi_gym.real_links.traces import clocks
from aoi_gym.real_links.traces.trace import UNITS, factor

LONGEST = 500  # ping prints no longer line, so the patterns need not cope with one

ADDRESS = re.compile(
    r"(?<![\d.])\d{1,3}(?:\.\d{1,3}){3}(?!\.?\d)"
    r"|(?<![\da-f:])(?:(?:[\da-f]{1,4}:){7}[\da-f]{1,4}|[\da-f:]{0,34}::(?:[\da-f:]{0,34}[\da-f])?)",
    re.I,
)
FAILURE = re.compile(
    r"timed?[ -]?out(?!\s*[=:]\s*\d)|unreachable|no (?:response|reply|answer|route)|refused"
    r"|fail(?:ed|ure)|expired|exceeded|not find|is closed|berschreitung|erreichbar|agotado"
    r"|inaccesible|d.attente|joindre|scadut|esgotado|\u8d85\u65f6"
    r"|\u30bf\u30a4\u30e0\u30a2\u30a6\u30c8|\u0440\u0435\u0432\u044b\u0448\u0435\u043d",
    re.I,
)

# Whole lines, which are tried first. A line with no delay is a loss.
_FORMS = [
    re.compile(pattern)
    for pattern in (
        # Linux and BSD, which is only the quick way to what the general rules would find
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
_TIME = re.compile(
    r"([a-z_-]{0,12}) ?([=<])\s*(-?\d++(?:[.,]\d++)?)\s*+([^\s\d=<,;(.:]{1,8}+)(?!\s*[=<])", re.I
)
_DELAY_LABELS = ("rtt", "time", "latency", "delay", "zeit", "temps", "tiempo", "tempo", "durata")
_OTHER_LABELS = re.compile(r"min|max|avg|average|mean|dev|jitter|ipdv|timeout|total|interval", re.I)
_EPOCH = re.compile(r"\W?([12]\d{9}(?:\d{3})?(?:[.,]\d+)?)\b")
_UNIX_START = re.compile(r"\bH?PING6?(?:\([^)]*\).*-->)? ([^\s(]+)(.*\d.*|$)", re.I)
_UNIX_END = re.compile(r"(?<![\d.:])(\d{1,10})[^\d,.:]*, [^\d,]*(\d{1,10})[^\d,]*, .*%(.*)")
_WINDOWS_END = re.compile(r"= ?(\d{1,10})[^\d=]+= ?(\d{1,10})[^\d=]+= ?\d+ ?(?:\(|,|$)")


class Probe(NamedTuple):
    line: int
    sequence: int | None
    delay: float  # in ms; NaN on a line that tells of a loss
    host: str | None
    duplicate: bool  # as marked by ping
    stamp: float  # in seconds, or NaN


class Start(NamedTuple):
    names: set[str]  # of the target
    first: int | None  # the sequence number to expect first; None if requests have no numbers


class End(NamedTuple):
    sent: int
    received: int
    took: float  # in ms, or NaN


def stamp_of(line: str) -> float:
    """A timestamp near the line's start, in seconds: since 1970, or else since midnight."""
    if epoch := _EPOCH.match(line):
        value = float(epoch[1].replace(",", "."))
        return value / 1000 if value > 1e11 else value
    return clocks.time_of_day(line[:48]) if line.count(":", 0, 48) > 1 else math.nan


def probe_of(number: int, line: str) -> Probe | None:
    for form in _FORMS:
        if found := form.search(line):
            delay, stamp = _milliseconds(found["ms"] or "nan"), stamp_of(line)
            place = int(found["seq"]) if found["seq"] else None
            return Probe(number, place, delay, found["host"], False, stamp)
    sequence, address = _SEQUENCE.search(line), ADDRESS.search(line)
    label, delay = _delay_of(line)
    is_reply = label in _DELAY_LABELS or (address and label is not None)
    if not sequence and (not is_reply or line.count(",") > 1):
        return None
    if delay < 0:
        raise InputError(f"line {number}: the delay {delay:g} is negative; did the clock step?")
    if FAILURE.search(line):  # some tools give the time that they waited in vain
        delay = math.nan
    elif label is None and sequence and "=" in line[sequence.end() :]:
        return None  # it has values, but none that is known to be a delay
    host = address[0].lower() if address and not math.isnan(delay) else None
    place = int(sequence[1]) if sequence else None
    return Probe(number, place, delay, host, "DUP" in line.upper(), stamp_of(line))


def _milliseconds(text: str) -> float:
    """A number of them, or a sum such as 3ms800us."""
    if not text.endswith("s"):
        return float(text)
    return sum(int(n) * factor(unit, "ms") for n, unit in re.findall(r"(\d+)([mu]?s)", text))


def opening_of(line: str) -> str:
    """Up to the end of the first address, which a tool's probes have in common."""
    address = ADDRESS.search(line)
    return re.sub(r"\d+", "0", line[: address.start()]) + address[0] if address else ""


def _delay_of(line: str) -> tuple[str | None, float]:
    """The time that is called a delay, or else the first that is not called something else."""
    times: dict[str | None, float] = {}
    for label, sign, digits, word in _TIME.findall(line):
        # Windows cuts "ms" short in some languages, and writes <1ms for what would be zero.
        if (
            word.lower() in UNITS or word == "m" or not word.isascii()
        ) and not _OTHER_LABELS.search(label):
            value = float(digits.replace(",", ".")) * (0.5 if sign == "<" else 1)
            times.setdefault(label.lower(), value * factor(UNITS.get(word.lower(), "ms"), "ms"))
    label = next((label for label in (*_DELAY_LABELS, *times) if label in times), None)
    return label, times.get(label, math.nan)


def start_of(line: str) -> Start | None:
    """The line that names a target and a packet size."""
    address, unix = ADDRESS.search(line), _UNIX_START.search(line)
    has_size = re.search(r"(?<![\w.:%-])\d{1,5}(?![\w.:-])", line, re.ASCII)
    if not (address and has_size) or ">" in line.replace("-->", ""):
        return None
    if line.rstrip().endswith((":", "\uff1a")):
        name = re.search(r"([\w.-]+) \[([^]]+)\]", line, re.ASCII)
        return Start({part.lower() for part in (name.groups() if name else [address[0]])}, None)
    if not unix or not re.search(r"\(|byte", line) or "%" in line.split(")")[-1]:
        return None
    is_bsd = "):" in line or "-->" in line  # which, like busybox, counts from 0
    target = unix[1] if "-->" in line else address[0]  # ping6 names the source first
    return Start({unix[1].lower(), target.lower()}, 0 if is_bsd else 1)


def end_of(line: str) -> End | None:
    """The summary: sent and received, and then a share lost or a count lost."""
    if unix := _UNIX_END.search(line):
        took = re.search(r"(\d{1,12})\s*(?:ms|[^\x00-\x7f])", unix[3])
        return End(int(unix[1]), int(unix[2]), float(took[1]) if took else math.nan)
    windows = _WINDOWS_END.search(line)
    return End(int(windows[1]), int(windows[2]), math.nan) if windows else None
