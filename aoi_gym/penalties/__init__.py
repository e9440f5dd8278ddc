"""Age penalties, and the registry that builds them from specs."""

from collections.abc import Callable, Mapping
from typing import Any

from aoi_gym.common import specs
from aoi_gym.common.checks import look_up
from aoi_gym.penalties.named import Deadline, Exp, Linear, Penalty, Power, Stair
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
    """A penalty from a spec, a non-decreasing function of the age, or a `Penalty`.

    A function is integrated most carefully around ages of `scale`.
    """
    if isinstance(spec, Penalty):
        return spec
    if callable(spec):
        return NumericPenalty(spec, scale)
    name, parameters = specs.parse(spec)
    return specs.call(name, look_up("penalty", name, PENALTIES), parameters)
