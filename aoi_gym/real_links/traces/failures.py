"""Find the rows of a table that are failed probes.

Many tools log a placeholder as the delay of a failed probe: zero, or the time after which they gave
up. Reading it as a real delay would distort the advice. A status column usually marks such rows,
and where its words are unknown, the placeholders themselves show what they mean.
"""

import math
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

# Titles under which "true" means a success, those under which it means a failure, and neutral ones.
_SUCCESS_TITLE = re.compile(
    r"(is |was )?(success\w*|ok|up|alive|reachable|received|delivered|expected response)"
)
_FAILURE_TITLE = re.compile(
    r"(is |was |has |packet )?(lost|loss|fail\w*|error|err|timed? ?out|drop\w*)"
    r"( message| msg| code)?"
)
_STATUS_TITLE = re.compile(
    r"(.* )?(status|result|outcome)( code)?|(response |http |exit |return )?code|rc"
)

# A column with an unknown title and unknown words is no status if it has more values than this.
_MAX_STATUS_VALUES = 4
# At most this many unknown values of a column are checked for placeholders, to bound the work.
_MAX_UNKNOWN_VALUES = 20
# A repeated delay stands out as a placeholder only if other rows have this many distinct delays.
_MIN_DISTINCT_DELAYS = 3


def is_status_header(key: str) -> bool:
    """Return whether a normalised title names a status, as "success" or "http code" does."""
    return any(header.fullmatch(key) for header in (_SUCCESS_TITLE, _FAILURE_TITLE, _STATUS_TITLE))


def failed_rows(
    title: str, key: str, column: list[str], delays: Sequence[str], lines: Sequence[int]
) -> Mask | None:
    """Return which rows a column marks as failed, or None if it is not a status column.

    Args:
        title: The column's title as it was written.
        key: The title as `columns.words` normalises it.
        column: The column's cells.
        delays: The unparsed delay of each row.
        lines: The line number of each row.

    Raises:
        InputError: If it is a status column, but the meaning of some value is unknown.
    """
    counts = Counter(column)
    if _is_measurement(key, counts):
        return None
    means_failure = {value: _is_failure(value, key) for value in counts}
    good_rows = sum(
        counts[v] for v, fails in means_failure.items() if fails is False and not cells.is_loss(v)
    )
    is_blank_if_good = True in means_failure.values() and None not in means_failure.values()
    is_status = is_status_header(key) or good_rows > len(column) / 4 or is_blank_if_good
    if not is_status and len(counts) > _MAX_STATUS_VALUES:
        return None
    means_failure |= dict.fromkeys(
        _values_with_placeholders(means_failure, column, delays, is_status), True
    )
    if not is_status:  # Unknown values are then harmless, so the user is not asked about them.
        failed = np.array([means_failure[value] is True for value in column], dtype=bool)
        return failed if failed.any() else None
    unknown = [value for value, fails in means_failure.items() if fails is None]
    # A single unknown value is taken for success, unless another value already means that.
    if len(unknown) > 1 or (unknown and good_rows):
        rarest, usual = min(unknown, key=counts.__getitem__), counts.most_common(1)[0][0]
        raise InputError(
            f"line {lines[column.index(rarest)]}: is a row whose {short_repr(title)} is "
            f"{short_repr(rarest)} a failed probe? List the values of those that arrived, as in "
            f"--ok {short_repr(f'{title}={usual}')}"
        )
    return np.array([means_failure[value] is True for value in column], dtype=bool)


def _values_with_placeholders(
    means_failure: dict[str, bool | None], column: list[str], delays: Sequence[str], is_status: bool
) -> list[str]:
    """Find the unknown values whose rows all log no delay, zero, or about the same long time."""
    unknown = [value for value, fails in means_failure.items() if fails is None]
    if not unknown:
        return []
    logged: dict[str, list[float]] = {value: [] for value in means_failure}
    for value, delay in zip(column, delays, strict=True):
        number = cells.leading_number(delay)
        logged[value].append(-1.0 if math.isnan(number) else number)
    found = []
    for value in unknown[:_MAX_UNKNOWN_VALUES]:
        these = logged[value]
        others = [d for other, rest in logged.items() if other != value for d in rest if d > 0]
        if len(set(others)) < _MIN_DISTINCT_DELAYS or (len(these) < 2 and not is_status):
            continue
        # Timeouts are within 1% of each other, and longer than every real delay.
        is_timeout = len(these) > 1 and min(these) > max(max(others), 0.99 * max(these))
        if max(these) <= 0 or is_timeout:
            found.append(value)
    return found


def _is_measurement(key: str, values: Iterable[str]) -> bool:
    """Return whether a column holds quantities, in which 0 and 1 do not mean false and true.

    Examples are a percentage under the title "loss", and a speed under the title "up".
    """
    is_code = _STATUS_TITLE.fullmatch(key) or key.startswith("err")
    numbers = (value for value in values if cells.is_number(value.rstrip("%")))
    others = [value for value in numbers if not (_YES.fullmatch(value) or _NO.fullmatch(value))]
    return any(not (is_code and value.lstrip("-").isdigit()) for value in others)


def _is_failure(value: str, key: str) -> bool | None:
    """Return whether a value means failure under a normalised title, or None if that is unknown."""
    if cells.is_failure(value) or FAILURE.search(value):
        return True
    if _GOOD.fullmatch(value) or (cells.is_loss(value) and not _BAD.search(value)):
        return False
    if _FAILURE_TITLE.fullmatch(key):
        return not _NO.fullmatch(value)
    if _BAD.search(value):
        return True
    # Under a neutral title, 0 may be an exit code for success or a flag for failure.
    is_numeric = value[:1].isdigit()
    if _SUCCESS_TITLE.fullmatch(key) or (_STATUS_TITLE.fullmatch(key) and not is_numeric):
        if _YES.fullmatch(value) or _NO.fullmatch(value):
            return bool(_NO.fullmatch(value))
        if is_numeric:  # Under "received", for example, this is the time of arrival.
            return False
    if _STATUS_TITLE.fullmatch(key) and re.match(r"[1-5]\d\d\b|000$", value):  # An HTTP status.
        return value[0] in "045"
    return None


def placeholder_notes(delays: Array, lines: Sequence[int]) -> list[str]:
    """Return notes on delays that may be placeholders for lost probes.

    These are a zero that lies far below all other delays, and a repeated maximum that lies far
    above them. They are kept as delays, and the note tells the user how to count them as lost.
    """
    values, counts = np.unique(delays[~np.isnan(delays)], return_counts=True)
    if len(values) < 4:
        return []
    notes = []
    is_lone_zero = values[0] == 0 and values[1] > 3 * (values[3] - values[1]) / 2
    is_ceiling = (
        counts[-1] > 1 and values[-1] > 2 * values[-2] and values[-1] > 5 * np.median(values)
    )
    for index in compress((0, -1), (is_lone_zero, is_ceiling)):
        line = lines[int(np.argmax(delays == values[index]))]
        notes.append(
            f"{counts[index]:,} delays are exactly {values[index]:g}, from line {line}, far from "
            f"all others; if those are lost probes, pass --lost {values[index]:g}"
        )
    return notes
