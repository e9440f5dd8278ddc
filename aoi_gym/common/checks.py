"""Checks of the user's arguments. Each returns the checked value, or raises an `InputError`."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError, short_repr, unknown_name_error

T = TypeVar("T")


def look_up(kind: str, name: str, table: Mapping[str, T]) -> T:
    """Return `table[name]`. An error calls the name an unknown `kind`, such as "delay"."""
    if not isinstance(name, str) or name not in table:
        raise unknown_name_error(kind, name, table)
    return table[name]


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> float:
    """Return `value` as a float, if it is a finite number within the bounds."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and abs(value) < 1e308 and above < value < below and at_least <= value <= at_most:
        return float(value)
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and".join(
        f" {word} {bound:g}" for word, bound in bounds.items() if abs(bound) < 1e308
    )
    raise InputError(f"{name} must be a finite number{wanted}, not {short_repr(value)}")


def check_integer(name: str, value: Any, *, at_least: int = 1, at_most: float = math.inf) -> int:
    """Return `value` as an int, if it is a whole number within the bounds."""
    if check_number(name, value, at_least=at_least, at_most=at_most) % 1:
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def check_non_negative(name: str, values: Any) -> Array:
    """Return `values` as a float array, if all are finite and none is negative."""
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


def check_scale(name: str, value: Any) -> float:
    """Return a time or a rate as a float, if it is between 1e-30 and 1e30 and so fits float32."""
    check_number(name, value, above=0)  # This gives zero or a negative value a plainer message.
    return check_number(name, value, at_least=1e-30, at_most=1e30)
