"""A plain source, and the function that defines its slot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty, make_penalty

_MIN_PROBABILITY = 1e-6  # This applies to a delivery, and to being ready.
MAX_FACTOR = 1e100
"""The largest weight or cost."""


@dataclass(frozen=True)
class Source:
    """A source whose only state is its age, which starts at 1 and grows by 1 in every slot.

    In each slot the source is ready with the probability `arrival`. If it is ready and is picked,
    it pays `cost` and sends an update. Unless the update is lost, the age becomes 1. The slot then
    costs `weight` times the penalty of the new age.

    Attributes:
        penalty: A spec such as "power:alpha=2", a non-decreasing function of the age, or a
            `Penalty`.
        weight: The factor on the penalty.
        loss: The probability that an update is lost.
        arrival: The probability that the source is ready in a slot. Nothing is queued.
        cost: What each send adds to the slot's penalty.

    Raises:
        InputError: If a number is out of its range, or the penalty is unknown.

    Example:
        >>> problem = aoi_gym.Scheduling([aoi_gym.Source(loss=0.5)], max_age=50)
        >>> round(aoi_gym.solve(problem).average_penalty, 6)
        2.0
    """

    penalty: Any = "linear"
    weight: float = 1.0
    loss: float = 0.0
    arrival: float = 1.0
    cost: float = 0.0

    def __post_init__(self) -> None:
        try:
            # A function is left for the problem to convert, once for all the sources that share it.
            penalty = self.penalty if callable(self.penalty) else checked_penalty(self.penalty)
            checked = {
                "penalty": penalty,
                "weight": check_number("weight", self.weight, at_least=0, at_most=MAX_FACTOR),
                "loss": check_number("loss", self.loss, at_least=0, below=1),
                "arrival": check_number("arrival", self.arrival, above=0, at_most=1),
                "cost": check_number("cost", self.cost, at_least=0, at_most=MAX_FACTOR),
            }
            check_number("1 - loss", 1 - self.loss, at_least=_MIN_PROBABILITY)
            check_number("arrival", self.arrival, at_least=_MIN_PROBABILITY)
        except InputError as error:
            raise InputError(f"a source's {error}") from None
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def step(
    source: Source,
    rate: Callable[[int], float],
    max_age: int,
    state: tuple[int, bool],
    action: int,
) -> Iterator[tuple[float, tuple[int, bool], float]]:
    """Yield the (probability, next state, penalty) of each way in which a plain source's slot ends.

    This function defines the model. A problem that has Markov sources makes tables from it. The
    rest of this package computes the same thing faster, and is tested against it.

    Args:
        source: The source.
        rate: Its penalty function g, without the weight.
        max_age: The age at which ages stop growing.
        state: Its age, and whether it is ready.
        action: 1 if it is picked, and 0 if not.
    """
    age, ready = state
    sends = action == 1 and ready
    success = 1 - source.loss if sends else 0.0
    for new_age, probability in ((1, success), (min(age + 1, max_age), 1 - success)):
        penalty = source.weight * rate(new_age) + source.cost * sends
        yield probability * source.arrival, (new_age, True), penalty
        yield probability * (1 - source.arrival), (new_age, False), penalty


KEYS = [field.name for field in fields(Source)]
_DEFAULTS = {field.name: field.default for field in fields(Source)} | {
    "penalty": {"name": "linear"}
}


def checked_penalty(spec: Any) -> Penalty:
    """Build a source's penalty, with an error that names the key."""
    try:
        return make_penalty(spec)
    except InputError as error:
        raise InputError(f"penalty: {error}") from None


def spec_of(source: Source, penalty: Penalty) -> Json:
    """Return the keywords of a source that differ from their defaults."""
    given = vars(source) | {"penalty": penalty.spec}
    return {key: value for key, value in given.items() if value != _DEFAULTS[key]}
