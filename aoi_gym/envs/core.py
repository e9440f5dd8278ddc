"""What the environments share: their keywords, the reward, and the meter's tap."""

import copy
import dataclasses
import json
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.envs.registration import EnvSpec

from aoi_gym.arrays import Json
from aoi_gym.errors import InputError, number
from aoi_gym.model import Model, Motion, View
from aoi_gym.problem import BaseProblem
from aoi_gym.solver import solution_of

EPISODE_STEPS = 1000

Start = Callable[[np.random.Generator, int | None, int], Motion]
"""A model's `start`, or what scoring puts in its place."""


def reward(info: Json, price: float) -> Any:
    return price * info["interval"] - info["penalty"]


class Innermost:
    """Any of our environments, beneath all wrappers."""

    np_random: np.random.Generator
    metadata: Json

    def _run(self, model: Model, view: View) -> None:
        self._model, self._start, self._blank = model, model.start, model.blank_info()
        self.view, self.memory = view, view.memory
        self.metadata = dict(self.metadata)  # which some vector environments write to
        self.taps: dict[str, list[Any]] = {}
        """For each `Meter`: each step's observation as bytes, its decision, and who moved."""

    def stand_in(self, start: Start) -> Self:
        """A copy that shares nothing which changes, and that moves as `start` says."""
        twin = copy.copy(self)
        twin._run(self._model, self.view)
        twin._start = start  # type: ignore[assignment]
        twin.np_random = np.random.default_rng(np.random.randint(2**31))
        return twin


class Posed(Innermost):
    """One that `gym.make` or `gym.make_vec` made, and so does not hide its problem."""

    problem_class: ClassVar[type[BaseProblem]]
    default_keywords: ClassVar[Json]
    _spec: EnvSpec | None = None

    def _pose(
        self, problem: BaseProblem | None, price: float | None, parts: Json, **view: Any
    ) -> None:
        kind = self.problem_class
        if problem is None or parts.keys() - set(kind.keywords()):
            problem = kind.pose("the environment", self.default_keywords | parts)
        elif parts or not isinstance(problem, kind):
            raise InputError(
                f"give this environment either a {kind.__name__} or its keywords, not both; a "
                "Problem goes to aoi_gym/UpdateOrWait-v0, and a Scheduling to aoi_gym/Scheduling-v0"
            )
        self.problem = problem
        self._run(problem.model, problem.model.view(**view))
        self.price = (
            solution_of(problem).price if price is None else number("price", price, least=0)
        )

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Objects among the keywords become their JSON, so that the spec can be stored."""
        if spec is not None and not self.problem.is_code and not _is_json(spec.kwargs):
            posing = ("problem", *self.problem.keywords())
            others = {key: value for key, value in spec.kwargs.items() if key not in posing}
            spec = dataclasses.replace(spec, kwargs=others | self.problem.spec)
        self._spec = spec

    def apply_beneath_wrappers(self, function: Callable[[Self], Any]) -> Any:
        """How a function reaches an environment in another process."""
        return function(self)


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
