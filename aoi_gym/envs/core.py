"""What every environment shares: its keywords, its spaces, the reward, and the meter's tap."""

import dataclasses
import json
import math
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Space

from aoi_gym.arrays import Array, Json
from aoi_gym.errors import InputError, number, whole
from aoi_gym.solver import solution_of
from aoi_gym.waiting.links.motion import LARGEST, outcome
from aoi_gym.waiting.problem import Problem, keywords, pose

EPISODE_STEPS = 1000

Steps = tuple[Array, Array]
"""Observations, shape (steps, links, columns), and the waits that followed, (steps, links)."""


def reward(info: Json, price: float) -> Any:
    return price * info["interval"] - info["penalty"]


def clipped_waits(actions: Any, count: int, max_wait: float) -> Array:
    waits = np.array(actions, dtype=float).ravel()
    if waits.size != count:
        raise InputError(f"expected {count} wait(s), but the action holds {waits.size}")
    if waits.min() >= 0 and waits.max() <= max_wait:  # the usual case, and never so with a NaN
        return waits
    if not np.isfinite(waits).all():
        raise InputError("an action is NaN or infinite; a wait must be a finite number")
    return waits.clip(0, max_wait)


def clipped_wait(action: Any, max_wait: float) -> float:
    """For one link: plain floats make a step several times quicker."""
    try:
        wait = action.item()
    except (AttributeError, ValueError):
        wait = math.nan
    return wait if 0 <= wait <= max_wait else clipped_waits(action, 1, max_wait).item()


def checked_memory(problem: Problem, memory: int | None) -> int:
    order = problem.delay.order
    memory = order if memory is None else whole("memory", memory, most=10_000)
    if memory < order:
        raise InputError(
            f"with memory={memory} the observation cannot tell the states of {problem.delay} "
            f"apart; use memory={order} or more"
        )
    return memory


def blank_info(problem: Problem) -> Json:
    """A reset's info has a step's keys, since libraries that store infos need the same ones."""
    return outcome(0.0, 0.0, 0.0) | dict.fromkeys(problem.link.flags, False)


def spaces(problem: Problem, memory: int) -> tuple[Space[Any], Space[Any]]:
    """One link's observation space and action space."""
    link = problem.link
    most = [min(link.most_state, LARGEST)] * len(link.state) + [LARGEST] * memory
    return Box(0, np.array(most, dtype=np.float32)), Box(0, np.float32(problem.max_wait), (1,))


class LinkEnv:
    """The part of the single and the vector environment that is the same."""

    _spec: EnvSpec | None = None

    def _pose(
        self, problem: Problem | None, price: float | None, memory: int | None, parts: Json
    ) -> None:
        if problem is None or parts.keys() - set(keywords()):
            problem = pose("the environment", {"delay": "two-state:rho=0.4"} | parts)
        elif parts or not isinstance(problem, Problem):
            raise InputError(
                "give aoi_gym/UpdateOrWait-v0 either a Problem or its keywords, not both"
            )
        self.problem, self.memory = problem, checked_memory(problem, memory)
        self.price = (
            solution_of(problem).price if price is None else number("price", price, least=0)
        )
        self._taps: dict[str, list[Any]] = {}  # each step's observation as bytes, then its wait
        self._blank = blank_info(problem)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Objects among the keywords become their JSON, so that the spec can be stored."""
        if spec is not None and not self.problem.is_code and not _is_json(spec.kwargs):
            others = {k: v for k, v in spec.kwargs.items() if k not in ("problem", *keywords())}
            spec = dataclasses.replace(spec, kwargs=others | self.problem.spec)
        self._spec = spec

    def describe_link(self) -> tuple[Problem, int]:
        """The problem and the memory, for scoring."""
        return self.problem, self.memory

    def open_tap(self, key: str) -> None:
        """Starts to record steps, for a `Meter`."""
        self._taps[key] = []

    def drain_tap(self, key: str, close: bool) -> Steps | None:
        """The steps since the last call, if there are any."""
        steps = self._taps.pop(key, [])
        if not close:
            self._taps[key] = []
        if not steps:
            return None
        observations = np.frombuffer(b"".join(steps[::2]), dtype=np.float32).astype(float)
        waits = np.array(steps[1::2], dtype=float).reshape(len(steps) // 2, -1)
        return observations.reshape(*waits.shape, -1), waits


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
