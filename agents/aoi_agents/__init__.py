"""The reference policies, the built-in learners, and the tools for writing an agent of one's own.

The learners are trained by name, through `aoi_training`. The names in `__all__` are the public
interface, and the modules behind them may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

from aoi_agents.learner import Agent
from aoi_agents.references.scheduling import (
    lagrangian,
    max_age,
    max_weight,
    randomised,
    round_robin,
    whittle,
)
from aoi_agents.references.table import myopic, oracle
from aoi_agents.references.waiting import (
    best_constant,
    best_threshold,
    constant_wait,
    epsilon_wait,
    minimum_wait,
    zero_wait,
)
from aoi_agents.scaling.wrapper import Scaled
from aoi_agents.training_env import BudgetExceeded, TrainingEnv

if TYPE_CHECKING:
    from aoi_agents.per_source.vec_env import PerSourceVecEnv
    from aoi_agents.sb3.vec_env import ScaledVecEnv

__all__ = [
    "Agent",
    "BudgetExceeded",
    "PerSourceVecEnv",
    "Scaled",
    "ScaledVecEnv",
    "TrainingEnv",
    "best_constant",
    "best_threshold",
    "constant_wait",
    "epsilon_wait",
    "lagrangian",
    "max_age",
    "max_weight",
    "minimum_wait",
    "myopic",
    "oracle",
    "randomised",
    "round_robin",
    "whittle",
    "zero_wait",
]

_VEC_ENV_MODULES = {
    "PerSourceVecEnv": "aoi_agents.per_source.vec_env",
    "ScaledVecEnv": "aoi_agents.sb3.vec_env",
}


def __getattr__(name: str) -> Any:
    """Import a VecEnv only when it is used, since it loads torch."""
    if name not in _VEC_ENV_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_VEC_ENV_MODULES[name]), name)
