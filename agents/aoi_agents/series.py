"""The values that are logged during a run, such as an agent's estimate of its gain."""

import numbers
from dataclasses import dataclass, field
from typing import Any

from aoi_gym import InputError
from aoi_gym.agent_api import short_repr

MAX_POINTS = 500
MAX_SERIES = 100
MAX_NAME_LENGTH = 100

Point = tuple[int, float]
"""A count of steps, and the value that was logged at that count."""


@dataclass
class Series:
    """The values logged under one name, thinned evenly to at most `MAX_POINTS`.

    The first point is always kept. The later steps are divided into windows of `spacing` steps, and
    each window keeps its latest point. The spacing doubles whenever there are too many points.
    """

    points: list[Point] = field(default_factory=list)
    spacing: int = 1

    def add(self, steps: int, value: float) -> None:
        """Add a point, which replaces any earlier one at the same count of steps."""
        self._append((steps, value))
        while len(self.points) > MAX_POINTS:
            self.spacing *= 2
            too_many, self.points = self.points, []
            for point in too_many:
                self._append(point)

    def _append(self, point: Point) -> None:
        if self.points:
            last, now = self.points[-1][0], point[0]
            same_window = last // self.spacing == now // self.spacing
            if last == now or (same_window and len(self.points) > 1):
                self.points.pop()
        self.points.append(point)


def check_name(name: Any) -> None:
    """Raise `InputError` unless an agent may log under this name."""
    is_text = isinstance(name, str) and name.strip() and name.isprintable()
    if not is_text or len(name) > MAX_NAME_LENGTH:
        raise InputError(
            f"a logged value's name must be one line of 1 to {MAX_NAME_LENGTH} characters, as in "
            f'env.log("gain", 1.5), not {short_repr(name)}'
        )
    if name == "gap":
        raise InputError('the name "gap" is reserved for the learning curve; choose another')


def as_float(name: str, value: Any) -> float:
    """Convert a number, or an array or a tensor that holds one number, into a float."""
    try:
        number = value.item() if hasattr(value, "item") else value
        if isinstance(number, numbers.Real):
            return float(number)
    except (ValueError, RuntimeError, OverflowError):  # It holds several numbers, or a huge one.
        pass
    raise InputError(f"the value logged as {name!r} must be one number, not {short_repr(value)}")
