"""The one place where the agents meet a kind of problem."""

from dataclasses import dataclass

from aoi_agents.learner import Learner
from aoi_agents.scaling.bandit import BanditScaling
from aoi_agents.scaling.base import Scaling
from aoi_agents.scaling.scheduling import SchedulingScaling
from aoi_agents.scaling.stateful import BatteryScaling, LossyScaling, StatefulScaling
from aoi_agents.structured.scheduling import SourcePlanner
from aoi_agents.structured.waiting import BatteryPlanner, FadingPlanner, LossyPlanner, PairFitter


@dataclass(frozen=True)
class Kind:
    preset: str  # the table of `presets.toml` that it takes, or "" for the first
    scaling: type[Scaling]
    structured: type[Learner] | None


_KINDS = {
    "paper": Kind("", BanditScaling, PairFitter),
    "battery": Kind("stateful", BatteryScaling, BatteryPlanner),
    "lossy": Kind("stateful", LossyScaling, LossyPlanner),
    "fading": Kind("stateful", StatefulScaling, FadingPlanner),
    "scheduling": Kind("scheduling", SchedulingScaling, SourcePlanner),
}
_ANY_OTHER_LINK = Kind("stateful", StatefulScaling, None)


def kind_of(name: str) -> Kind:
    return _KINDS.get(name, _ANY_OTHER_LINK)
