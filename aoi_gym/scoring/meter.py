"""The gap of whatever acts on an environment, measured beneath its wrappers."""

import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.problems.resolving import HasSpaces, resolve_problem
from aoi_gym.problems.solving import cached_solution
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scoring.regret import by_regret
from aoi_gym.scoring.score import Score

Tapped = tuple[Array, Array, Mask]
"""Observations, decisions, and whether each lane moved; each with an axis of steps, then lanes."""


class Meter:
    """Watches the steps taken within `with Meter(env) as meter:`, for `meter.score()`.

    `env` is single or vector, behind any wrappers, or a list of those. The policy may be random
    or recurrent, and of any library: the meter never calls it.
    """

    def __init__(self, env: HasSpaces | Sequence[HasSpaces]) -> None:
        call_on_base_envs(env, id)  # refuses a name or a problem, which take no steps
        self._env, self._problem = env, resolve_problem(env)
        self._key, self._watching = uuid.uuid4().hex, False
        self._steps: dict[int, list[Tapped]] = defaultdict(list)  # by environment

    def __enter__(self) -> "Meter":
        call_on_base_envs(self._env, partial(_drain, self._key, False))
        self._watching = True
        return self

    def __exit__(self, *exception: object) -> None:
        self._collect(close=True)

    def score(self) -> Score:
        """The gap of the steps so far, with its 95% interval.

        A scheduler's ages all start at 1, which is far from usual. So each environment's first
        `max_age` steps count for nothing, or its first fifth if that is less.
        """
        self._collect(close=False)
        paths = []
        for parts in self._steps.values():
            seen, decisions, moved = (np.concatenate(part) for part in zip(*parts, strict=True))
            paths += [
                (seen[rows, lane], decisions[rows, lane]) for lane, rows in enumerate(moved.T)
            ]
        if not paths:
            raise InputError(
                "the meter has seen no steps; step the environment within `with Meter(env)`, and "
                "give it that environment itself, not a copy"
            )
        starts = [min(self._problem.dynamics.burn_in // 2, len(seen) // 5) for seen, _ in paths]
        settled = [(seen[n:], own[n:]) for n, (seen, own) in zip(starts, paths, strict=True)]
        score = by_regret(cached_solution(self._problem), settled)
        return replace(score, steps=sum(len(seen) for seen, _ in paths))

    def _collect(self, close: bool) -> None:
        if self._watching:
            self._watching = not close
            for place, steps in enumerate(
                call_on_base_envs(self._env, partial(_drain, self._key, close))
            ):
                if steps is not None:
                    self._steps[place].append(steps)


class _StepLog(list[Any]):
    def __call__(self, observations: Array, decisions: Any, stepping: Mask | None) -> None:
        self.extend((observations.tobytes(), decisions, stepping))


def _drain(key: str, close: bool, env: Any) -> Tapped | None:
    """The steps since the last call, if there are any. Unless it closes the tap, it opens it."""
    log = env.step_listeners.pop(key, None)
    if not close:
        env.step_listeners[key] = _StepLog()
    if not log:
        return None
    count, lanes = len(log) // 3, getattr(env, "num_envs", 1)
    seen = np.frombuffer(b"".join(log[::3]), dtype=np.float32).reshape(count, lanes, -1)
    decisions, moved = np.array(log[1::3]), np.ones((count, lanes), dtype=bool)
    if not hasattr(env, "num_envs"):
        return seen, decisions[:, None], moved
    for step, moving in enumerate(log[2::3]):
        moved[step] = True if moving is None else moving  # a lane rests while it is reset
    return seen, decisions, moved
