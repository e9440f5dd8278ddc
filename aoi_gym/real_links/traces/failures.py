"""Find the rows of a table that are failed probes.

Many tools log a placeholder as the delay of a failed probe: zero, or the time after which they gave
up. Reading it as a real delay would distort every result. A status column usually marks such rows,
with words such as "ok" and "timeout". If a word is unknown, its rows' delays may still show that it
means failure: for example, every row with the status "E7" has a delay of exactly 5000.

A column's title is its name as it was written. Its key is that title in lower-case words, as
`columns.words` returns it.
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

# A column is a status, whatever its title, if over this share of its rows have a word for success.
_MIN_SUCCESS_SHARE = 0.25
# A column with an unknown title and unknown words is no status if it has more values than this.
_MAX_STATUS_VALUES = 4
# At most this many unknown values of a column are checked for placeholders, to bound the work.
_MAX_UNKNOWN_VALUES = 20
# A repeated delay stands out as a placeholder only if other rows have this many distinct delays.
_MIN_DISTINCT_DELAYS = 3


def is_status_title(key: str) -> bool:
    """Return whether a title's key names a status, as "success" or "http code" does."""
    return any(
        pattern.fullmatch(key) for pattern in (_SUCCESS_TITLE, _FAILURE_TITLE, _STATUS_TITLE)
    )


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
    # Blank cells report no failure, but any column may have them, so they are no evidence here.
    success_rows = sum(
        counts[value]
        for value, fails in means_failure.items()
        if fails is False and not cells.is_missing(value)
    )
    # Some value means failure and none is unknown, as in an error column that is empty on success.
    has_only_known_values = True in means_failure.values() and None not in means_failure.values()
    has_many_successes = success_rows > _MIN_SUCCESS_SHARE * len(column)
    is_status = is_status_title(key) or has_many_successes or has_only_known_values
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
    if len(unknown) > 1 or (unknown and success_rows):
        rarest, usual = min(unknown, key=counts.__getitem__), counts.most_common(1)[0][0]
        raise InputError(
            f"line {lines[column.index(rarest)]}: it is unclear whether {short_repr(rarest)} in "
            f"the column {short_repr(title)} means that the probe failed; list the values that "
            f"mean success, as in --ok {short_repr(f'{title}={usual}')}"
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
    may_hold_codes = _STATUS_TITLE.fullmatch(key) or key.startswith("err")

    def is_quantity(value: str) -> bool:
        is_flag = _YES.fullmatch(value) or _NO.fullmatch(value)
        is_code = may_hold_codes and value.lstrip("-").isdigit()
        return cells.is_number(value.rstrip("%")) and not (is_flag or is_code)

    return any(map(is_quantity, values))


def _is_failure(value: str, key: str) -> bool | None:
    """Return whether a value means failure under a title's key, or None if that is unknown."""
    if cells.is_failure(value) or FAILURE.search(value):
        return True
    # A status that is blank or "NA" reports no error. The word "error" itself does, of course.
    is_blank = cells.is_missing(value) and not _BAD.search(value)
    if _GOOD.fullmatch(value) or is_blank:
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
    if _STATUS_TITLE.fullmatch(key) and re.match(r"[1-5]\d\d\b|000$", value):
        # Of the HTTP statuses, 4xx and 5xx are failures, and curl prints 000 for no response.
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
    # Zero is isolated if the gap above it is three times the spacing of the next distinct delays.
    spacing = (values[3] - values[1]) / 2
    is_isolated_zero = values[0] == 0 and values[1] > 3 * spacing
    # A timeout repeats exactly, and lies far above both the next longest delay and the usual ones.
    is_ceiling = (
        counts[-1] > 1 and values[-1] > 2 * values[-2] and values[-1] > 5 * np.median(values)
    )
    for index in compress((0, -1), (is_isolated_zero, is_ceiling)):
        line = lines[int(np.argmax(delays == values[index]))]
        notes.append(
            f"the delay is exactly {values[index]:g} in {counts[index]:,} of the rows, first on "
            f"line {line}, and that is far from all other delays; if it marks a lost probe, pass "
            f"--lost {values[index]:g}"
        )
    return notes
