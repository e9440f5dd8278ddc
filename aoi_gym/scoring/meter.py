"""The gap of whatever acts on an environment, measured beneath its wrappers."""

import uuid
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from aoi_gym.envs.core import Steps
from aoi_gym.envs.reaching import ask_links
from aoi_gym.errors import InputError
from aoi_gym.scoring.score import Score, by_regret
from aoi_gym.solver import solution_of
from aoi_gym.tasks import HasSpaces, as_problem


class Meter:
    """Watches the steps taken within `with Meter(env) as meter:`, for `meter.score()`.

    `env` is single or vector, behind any wrappers, or a list of those. The policy may be random
    or recurrent, and of any library: the meter never calls it.
    """

    def __init__(self, env: HasSpaces | Sequence[HasSpaces]) -> None:
        ask_links(env, "describe_link")  # refuses a name or a Problem, which take no steps
        self._env, self._problem = env, as_problem(env)
        self._key, self._watching = uuid.uuid4().hex, False
        self._steps: dict[int, list[Steps]] = defaultdict(list)  # by environment

    def __enter__(self) -> "Meter":
        ask_links(self._env, "open_tap", self._key)
        self._watching = True
        return self

    def __exit__(self, *exception: object) -> None:
        self._collect(close=True)

    def score(self) -> Score:
        """The gap of the steps so far, with its 95% interval."""
        self._collect(close=False)
        paths = []
        for parts in self._steps.values():
            observations, waits = (np.concatenate(part) for part in zip(*parts, strict=True))
            for link, own in enumerate(waits.T):
                moved = ~np.isnan(own)  # as a link does not while it is reset
                paths.append((observations[moved, link], own[moved]))
        if not paths:
            raise InputError(
                "the meter has seen no steps; step the environment within `with Meter(env)`, and "
                "give it that environment itself, not a copy"
            )
        return by_regret(solution_of(self._problem), paths)

    def _collect(self, close: bool) -> None:
        if self._watching:
            self._watching = not close
            for place, steps in enumerate(ask_links(self._env, "drain_tap", self._key, close)):
                if steps is not None:
                    self._steps[place].append(steps)
