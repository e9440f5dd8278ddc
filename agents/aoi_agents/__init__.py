"""What chooses waits, or sources: reference policies, Stable-Baselines3 presets, and our learners.

The learners are trained by name, through `aoi_training`. The names below are the public interface;
the modules behind them are not.
"""

from typing import TYPE_CHECKING, Any

from aoi_agents.learner import Agent
from aoi_agents.references.scheduling import max_age, max_weight, randomised, round_robin, whittle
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
    from aoi_agents.sb3.vec_env import ScaledVecEnv

__all__ = [
    "Agent",
    "BudgetExceeded",
    "Scaled",
    "ScaledVecEnv",
    "TrainingEnv",
    "best_constant",
    "best_threshold",
    "constant_wait",
    "epsilon_wait",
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


def __getattr__(name: str) -> Any:
    """`ScaledVecEnv` brings torch, so it is imported only when it is asked for."""
    if name != "ScaledVecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from aoi_agents.sb3.vec_env import ScaledVecEnv

    return ScaledVecEnv
