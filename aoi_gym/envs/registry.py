"""Registering the environments' ids with Gymnasium."""

import gymnasium as gym

from aoi_gym.common.aliases import Json
from aoi_gym.envs.shared import EPISODE_STEPS
from aoi_gym.problems.tasks import TASKS


def register() -> None:
    """Register the two general environments, and one with fixed keywords for each named task."""
    _register("UpdateOrWait", "UpdateOrWait", {})
    _register("Scheduling", "Scheduling", {})
    for name, keywords in TASKS.items():
        _register(name, "Scheduling" if "sources" in keywords else "UpdateOrWait", keywords)


def _register(name: str, class_prefix: str, keywords: Json) -> None:
    gym.register(
        f"aoi_gym/{name}-v0",
        entry_point=f"aoi_gym.envs.single:{class_prefix}Env",
        vector_entry_point=f"aoi_gym.envs.vector:{class_prefix}VectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs=dict(keywords),
    )
