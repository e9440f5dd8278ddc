"""Errors for bad input, and the checks that raise them."""

import difflib
import inspect
import math
import numbers
import traceback
import warnings
from collections.abc import Iterable, Mapping
from itertools import takewhile
from typing import Any, TypeVar

import numpy as np

from aoi_gym.arrays import Array

T = TypeVar("T")


class InputError(ValueError):
    """The caller's input cannot be used. The message names the cause and the mend."""


class UnknownKeyword(InputError, TypeError):
    """Also a `TypeError`, as Python's own is: libraries try keywords, and catch that."""


class AccuracyWarning(UserWarning):
    """A result's estimated numerical error is above the tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Blames the nearest line of the user's own code, however deep the cause was found."""
    modules = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    ours = takewhile(lambda name: name.startswith(("aoi_", "functools")), modules)
    warnings.warn(message, category, stacklevel=len(list(ours)) + 1)


def brief(value: object, width: int = 60) -> str:
    """A repr short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name)[:80].lower(), names, n=1)
    hint = f"did you mean {names[close[0]]!r}? " if close else ""
    choices = ", ".join(list(names.values())[:30]) or "nothing"
    return InputError(f"unknown {kind} {brief(name)}; {hint}choose from {choices}")


def lookup(kind: str, name: str, table: Mapping[str, T]) -> T:
    if not isinstance(name, str) or name not in table:
        raise unknown(kind, name, table)
    return table[name]


def number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
    most: float = math.inf,
) -> float:
    """`value` as a float, if it is a finite number within the bounds."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and abs(value) < 1e308 and above < value < below and least <= value <= most:
        return float(value)
    bounds = {"above": above, "at least": least, "below": below, "at most": most}
    wanted = " and".join(
        f" {word} {bound:g}" for word, bound in bounds.items() if abs(bound) < 1e308
    )
    raise InputError(f"{name} must be a finite number{wanted}, not {brief(value)}")


def whole(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    if number(name, value, least=least, most=most) % 1:
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def non_negative(name: str, values: Any) -> Array:
    """`values` as a float array of their own shape, if all are finite and none is negative."""
    try:
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers, in rows of equal length") from None
    if array.size == 0:
        raise InputError(f"{name} must not be empty")
    bad = array[~(np.isfinite(array) & (array >= 0))]
    if bad.size:
        raise InputError(f"{name} must be finite and not negative, but one is {bad[0]:g}")
    return array
