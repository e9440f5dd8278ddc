"""What a study varies: one key, and the values that it takes."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aoi_gym import InputError
from aoi_gym.agent_api import check_integer, short_repr
from aoi_training.run.settings import setting_value, split_outside_brackets

MAX_VALUES = 200

STEPS_KEY = "steps"
AGENT_PREFIX = "agent."

_DIGITS = 12  # Values are rounded to this many, so that a range's 0.30000000000000004 is 0.3.
_WHOLE_NUMBERS = {"steps", "count", "channels", "battery", "max_age", "max_retries", "values"}
_SPECS = {"delay", "penalty", "feedback"}
_FORMS = "write A,B,C or LOW:HIGH:COUNT, with :log after it for a geometric range"


@dataclass(frozen=True)
class Variation:
    """A key and its values.

    Attributes:
        key: A key of the problem, or "agent.KEY" for a setting, or "steps" for the budget.
        values: The distinct values. Numbers are in ascending order, and others as they were given.
    """

    key: str
    values: list[Any]

    @classmethod
    def of(cls, vary: Mapping[str, Any]) -> Self:
        """Check the argument `vary`, whose values are a list or the text that `--vary` takes."""
        if not isinstance(vary, Mapping) or len(vary) != 1:
            raise InputError(
                f"a study varies one key, as in vary={{'loss': [0, 0.4]}}, not {short_repr(vary)}"
            )
        ((key, given),) = vary.items()
        key = str(key).strip()
        if isinstance(given, str):
            given = _read_values(key, given)
        if not isinstance(given, Iterable) or isinstance(given, Mapping):
            raise InputError(f"the values of {key} must be a list, not {short_repr(given)}")

        distinct: dict[str, Any] = {}
        for position, value in enumerate(given):
            if position == MAX_VALUES:
                raise InputError(f"{key} has more values than the limit of {MAX_VALUES}")
            checked = _checked(key, value)
            distinct.setdefault(show(checked), checked)
        values = list(distinct.values())
        if not values:
            raise InputError(f"{key} has no values; {_FORMS}")
        return cls(key, sorted(values) if all(map(is_number, values)) else values)

    @property
    def setting(self) -> str | None:
        """The agents' setting that is varied, in the form that `--set` takes, or None."""
        return self.key.removeprefix(AGENT_PREFIX) if self.key.startswith(AGENT_PREFIX) else None

    @property
    def changes_problem(self) -> bool:
        """Whether each value gives another problem, and not another way to train."""
        return self.setting is None and self.key != STEPS_KEY

    def name(self, value: Any) -> str:
        """Name one value, as in "loss=0.2". Stored runs are found again by this name."""
        return f"{self.key}={show(value)}"


def is_number(value: object) -> bool:
    """Return whether a value has a place on a numerical axis."""
    return type(value) in (int, float)


def show(value: Any, digits: int = _DIGITS) -> str:
    """Return a value as text, which is the same for 1 and 1.0."""
    if is_number(value):
        return f"{value:z.{digits}g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _checked(key: str, value: Any) -> Any:
    """Return a value as plain JSON, or refuse one that the key cannot take."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    try:
        value = json.loads(json.dumps(value, allow_nan=False))
        if is_number(value):
            value = type(value)(float(show(value)))
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"a value of {key} must be a finite number, a spec or a list, not {short_repr(value)}"
        ) from None
    takes_text = key.startswith(AGENT_PREFIX) or key.rpartition(".")[2] in _SPECS
    if isinstance(value, str) and not takes_text:
        raise InputError(f"{key} takes numbers, not {short_repr(value)}; {_FORMS}")
    return value


def _read_values(key: str, text: str) -> list[Any]:
    """Read A,B,C or a range."""
    if ":" in text and is_number(_read_value(text.partition(":")[0])):
        return _read_range(key, text)
    parts: list[str] = []
    for part in filter(None, split_outside_brackets(text, ",")):
        # A spec has commas of its own, as in lognormal:sigma=1,eta=0.5.
        continues_spec = parts and ":" in parts[-1] and "=" in part and ":" not in part
        parts.append(f"{parts.pop()},{part}" if continues_spec else part)
    return [_read_value(part) for part in parts]


def _read_value(text: str) -> Any:
    """Read one value as `--set` does, and also numbers that JSON refuses, such as `.5` or `1.`."""
    value = setting_value(text.strip())
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _read_range(key: str, text: str) -> list[Any]:
    """Read LOW:HIGH:COUNT or LOW:HIGH:COUNT:log, both ends included."""
    parts = [_read_value(part) for part in text.split(":")]
    is_geometric = parts[-1] == "log"
    numbers = parts[:-1] if is_geometric else parts
    if len(numbers) != 3 or not all(is_number(_checked(key, number)) for number in numbers):
        raise InputError(f"cannot read the values {short_repr(text)}; {_FORMS}")
    low, high = map(float, numbers[:2])
    count = check_integer(f"the COUNT of {text}", numbers[2], at_least=2, at_most=MAX_VALUES)
    if is_geometric and min(low, high) <= 0:
        raise InputError(f"a geometric range needs positive ends, which {text} does not have")
    spaced = np.geomspace(low, high, count) if is_geometric else np.linspace(low, high, count)

    counts_things = key.rpartition(".")[2] in _WHOLE_NUMBERS and not key.startswith(AGENT_PREFIX)
    if counts_things:
        return [math.floor(value + 0.5) for value in spaced]
    # A range that crosses zero may miss it by a rounding error.
    spaced[abs(spaced) < 10.0**-_DIGITS * abs(high - low) * (not is_geometric)] = 0
    rounded = [float(show(value)) for value in spaced.tolist()]
    # A setting such as a batch size must be an integer, and not only equal to one.
    return [int(value) for value in rounded] if all(map(float.is_integer, rounded)) else rounded
