"""Reading actions out of whatever a policy returns."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.problem import BaseProblem

_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class ActionFormat:
    """The forms in which a policy may give its actions to one environment.

    Attributes:
        problem: The problem beneath the environment.
        space: The action space that the policy meets, if one is declared.
        shapes: The shapes that one action may have. The first is the declared one.
        is_bare: Whether actions go to the problem as they are, with no wrapper in between.
    """

    problem: BaseProblem
    space: Any
    shapes: list[tuple[int, ...]]
    is_bare: bool

    @classmethod
    def of(
        cls, problem: BaseProblem, space: Any, shape: tuple[int, ...], is_bare: bool
    ) -> "ActionFormat":
        """Allow the declared shape, a value for each discrete action, and the problem's forms."""
        shapes = [shape]
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            shapes.append((int(_choices(space).sum()),))
        if shape in problem.evaluator.action_shapes():
            shapes += problem.evaluator.action_shapes()
        return cls(problem, space, list(dict.fromkeys(shapes)), is_bare)

    def read(self, answer: Any, count: int) -> Array:
        """Return the actions for `count` observations. Of a tuple, the first part is taken."""
        if answer is None:
            raise InputError("the policy returned None; it must return an action")
        actions = self._reshaped(_as_array(next(_parts(answer), answer)), count)
        if isinstance(self.space, spaces.Discrete | spaces.MultiDiscrete):
            return self._best_of_values(actions)
        if actions.dtype.kind == "f" and np.isinf(actions).any():
            return actions.clip(-_LARGEST, _LARGEST)  # The environment refuses an infinite wait.
        return actions

    def check(self, actions: Array) -> None:
        """Raise `InputError` if these cannot be actions of the environment."""
        if self.is_bare:
            self.problem.dynamics.decide(actions, len(actions))
        elif isinstance(self.space, spaces.Discrete) and actions.ndim == 1:
            allowed = self.space.start + np.arange(self.space.n)
            if not np.isin(actions, allowed).all():
                raise InputError(f"the policy returned an action outside {self.space}")

    def candidates(self, answer: Any, count: int) -> list[Array]:
        """Return each part of an answer that has the shape of actions."""
        found = []
        for part in _parts(answer):
            with suppress(InputError, TypeError, ValueError):
                found.append(self.read(part, count))
        return found

    def _reshaped(self, values: Array, count: int) -> Array:
        for shape in self.shapes:
            if values.size == count * math.prod(shape) and (count == 1 or len(values) == count):
                return values.reshape(count, *shape)
        wanted = " or ".join(
            f"({count},)" if shape == (1,) else str((count, *shape)) for shape in self.shapes
        )
        raise InputError(
            f"for {count} observation(s) the policy must return shape {wanted}, not {values.shape}"
        )

    def _best_of_values(self, values: Array) -> Array:
        """Turn a value for each discrete action, as a Q-network gives, into the best action."""
        shape = values.shape[1:]
        if shape == self.space.shape or shape != (_choices(self.space).sum(),):
            return values
        if np.isnan(values).any():
            raise InputError("the policy returned NaN among the values of its actions")
        if isinstance(self.space, spaces.Discrete):
            return values.argmax(axis=1) + self.space.start
        groups = np.split(values, _choices(self.space).cumsum()[:-1], axis=1)
        best = np.column_stack([group.argmax(axis=1) for group in groups])
        return best.reshape(len(values), *self.space.shape) + self.space.start


def _choices(space: Any) -> Any:
    """Return the number of choices in each component of a discrete space."""
    return space.n if isinstance(space, spaces.Discrete) else space.nvec.ravel()


def _parts(answer: Any) -> Iterator[Any]:
    """Yield the arrays in a tuple, however nested. A tuple of plain numbers is one array itself."""
    if isinstance(answer, tuple) and any(
        isinstance(part, tuple) or getattr(part, "ndim", 0) > 0 for part in answer
    ):
        for part in answer:
            yield from _parts(part)
    elif answer is not None:
        yield answer


def _as_array(answer: Any) -> Array:
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu().numpy()
    values = np.array(answer)
    return values if values.dtype.kind in "biuf" else values.astype(float)
