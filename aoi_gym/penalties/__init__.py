"""The table of named age penalties, and the function that builds one from a user's input."""

from collections.abc import Callable, Mapping
from typing import Any

from aoi_gym.common import specs
from aoi_gym.common.checks import look_up
from aoi_gym.penalties.base import Penalty
from aoi_gym.penalties.named import Deadline, Exp, Linear, Power, Stair
from aoi_gym.penalties.numeric import NumericPenalty

PENALTIES: dict[str, Callable[..., Penalty]] = {
    "linear": Linear,
    "power": Power,
    "exp": Exp,
    "stair": Stair,
    "deadline": Deadline,
}

PenaltyLike = str | Mapping[str, Any] | Penalty | Callable[[Any], Any]


def make_penalty(spec: PenaltyLike, scale: float = 1.0) -> Penalty:
    """Build a penalty from a spec or from a non-decreasing function of the age.

    A `Penalty` is returned as it is. `scale` is a typical age, around which a function is
    integrated most carefully.
    """
    if isinstance(spec, Penalty):
        return spec
    if callable(spec):
        return NumericPenalty(spec, scale)
    name, parameters = specs.parse(spec)
    return specs.call(name, look_up("penalty", name, PENALTIES), parameters)
