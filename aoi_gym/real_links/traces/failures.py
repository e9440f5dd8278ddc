"""Which rows are failed probes. These often log zero, or the time waited in vain, as a delay."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.real_links.traces import cells
from aoi_gym.real_links.traces.ping_lines import FAILURE

_GOOD = re.compile(
    r"ok(ay)?|up|success(ful)?|succeeded|pass(ed)?|alive|reachable|online|connected|received"
    r"|delivered|repl(y|ied)|open|none|no ?error|erfolg(reich)?",
    re.I,
)
_BAD = re.compile(r"\b(down|err(or)?|offline|dead|ko|nok|reset|closed|fehler\w*)\b|exception", re.I)
_YES, _NO = re.compile(r"true\w*|yes|y|t|1(\.0)?", re.I), re.compile(r"false|no|n|f|0(\.0)?", re.I)

# Headers under which a yes is good news, bad news, or either.
_SAYS_GOOD = re.compile(
    r"(is |was )?(success\w*|ok|up|alive|reachable|received|delivered|expected response)"
)
_SAYS_BAD = re.compile(
    r"(is |was |has |packet )?(lost|loss|fail\w*|error|err|timed? ?out|drop\w*)"
    r"( message| msg| code)?"
)
_SAYS_EITHER = re.compile(
    r"(.* )?(status|result|outcome)( code)?|(response |http |exit |return )?code|rc"
)

_DIGITS = re.compile(r"-?\d{1,30}(?:[.,]\d{1,30})?")
_MOST_STATES = 4  # of a column that only its delays show to be a status
_MOST_UNKNOWN = 20  # values of one column that are looked into
_VARIED = 3  # distinct delays that the other rows must have, for one value to be a stand-in


def is_status_header(key: str) -> bool:
    return any(header.fullmatch(key) for header in (_SAYS_GOOD, _SAYS_BAD, _SAYS_EITHER))


def failed_rows(
    title: str, key: str, column: list[str], delays: Sequence[str], lines: Sequence[int]
) -> Mask | None:
    """None if the column is no status. `key` is its header's words."""
    counts = Counter(column)
    if _is_measurement(key, counts):
        return None
    verdicts = {value: _is_failure(value, key) for value in counts}
    said_good = sum(
        counts[v] for v, bad in verdicts.items() if bad is False and not cells.is_loss(v)
    )
    is_blank_if_good = True in verdicts.values() and None not in verdicts.values()
    is_status = is_status_header(key) or said_good > len(column) / 4 or is_blank_if_good
    if not is_status and len(counts) > _MOST_STATES:
        return None
    verdicts |= dict.fromkeys(_with_stand_ins(verdicts, column, delays, is_status), True)
    if not is_status:  # then only the delays themselves are evidence
        failed = np.array([verdicts[value] is True for value in column], dtype=bool)
        return failed if failed.any() else None
    unknown = [value for value, bad in verdicts.items() if bad is None]
    if len(unknown) + bool(said_good) > 1 and unknown:
        rarest, usual = min(unknown, key=counts.__getitem__), counts.most_common(1)[0][0]
        raise InputError(
            f"line {lines[column.index(rarest)]}: is a row whose {short_repr(title)} is {short_repr(rarest)} "
            "a failed probe? List the values of those that arrived, as in "
            f"--ok {short_repr(f'{title}={usual}')}"
        )
    return np.array([verdicts[value] is True for value in column], dtype=bool)


def _with_stand_ins(
    verdicts: dict[str, bool | None], column: list[str], delays: Sequence[str], is_status: bool
) -> list[str]:
    """The unknown values whose rows all log nothing, or zero, or about the same long time."""
    logged: dict[str, list[float]] = {value: [] for value in verdicts}
    for value, delay in zip(column, delays, strict=True) if None in verdicts.values() else ():
        digits = _DIGITS.match(delay)
        logged[value].append(float(digits[0].replace(",", ".")) if digits else -1.0)
    found = []
    for value in [value for value, bad in verdicts.items() if bad is None][:_MOST_UNKNOWN]:
        own, others = (
            logged[value],
            [d for v, more in logged.items() if v != value for d in more if d > 0],
        )
        if len(set(others)) < _VARIED or (len(own) < 2 and not is_status):
            continue
        is_timeout = len(own) > 1 and min(own) > max(max(others), 0.99 * max(own))
        if max(own) <= 0 or is_timeout:
            found.append(value)
    return found


def _is_measurement(key: str, values: Iterable[str]) -> bool:
    """Such as a percentage under "loss", or a speed under "up", in which 0 and 1 are no truths."""
    is_code = _SAYS_EITHER.fullmatch(key) or key.startswith("err")
    numbers = (value for value in values if cells.is_number(value.rstrip("%")))
    others = [value for value in numbers if not (_YES.fullmatch(value) or _NO.fullmatch(value))]
    return any(not (is_code and value.lstrip("-").isdigit()) for value in others)


def _is_failure(value: str, key: str) -> bool | None:
    if cells.is_failure(value) or FAILURE.search(value):
        return True
    if _GOOD.fullmatch(value) or (cells.is_loss(value) and not _BAD.search(value)):
        return False
    if _SAYS_BAD.fullmatch(key):
        return not _NO.fullmatch(value)
    if _BAD.search(value):
        return True
    is_bit = value[:1].isdigit()  # which under "status" may be either an exit code or a truth
    if _SAYS_GOOD.fullmatch(key) or (_SAYS_EITHER.fullmatch(key) and not is_bit):
        if _YES.fullmatch(value) or _NO.fullmatch(value):
            return bool(_NO.fullmatch(value))
        if is_bit:  # such as the time at which it was received
            return False
    if _SAYS_EITHER.fullmatch(key) and re.match(r"[1-5]\d\d\b|000$", value):  # HTTP
        return value[0] in "045"
    return None


def suspects(delays: Array, lines: Sequence[int]) -> list[str]:
    """Notes on values that look like stand-ins for a loss: a lone zero, or a repeated ceiling."""
    values, counts = np.unique(delays[~np.isnan(delays)], return_counts=True)
    if len(values) < 4:
        return []
    notes = []
    is_lone_zero = values[0] == 0 and values[1] > 3 * (values[3] - values[1]) / 2
    is_ceiling = (
        counts[-1] > 1 and values[-1] > 2 * values[-2] and values[-1] > 5 * np.median(values)
    )
    for place in compress((0, -1), (is_lone_zero, is_ceiling)):
        line = lines[int(np.argmax(delays == values[place]))]
        notes.append(
            f"{counts[place]:,} delays are exactly {values[place]:g}, from line {line}, far from "
            f"all others; if those are lost probes, pass --lost {values[place]:g}"
        )
    return notes
