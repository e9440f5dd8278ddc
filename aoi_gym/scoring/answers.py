"""The actions within whatever a policy returns."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError

Shapes = list[tuple[int, ...]]
"""Those that one action may have."""

_DRAWS = 200  # of a random action, to find its centre


def actions_in(answer: Any, count: int, shapes: Shapes) -> Array:
    """For `count` observations. Of a tuple the first part is taken, as before a value."""
    actions = _as_array(next(_parts(answer), answer))
    for shape in shapes:
        if actions.size == count * math.prod(shape) and (count == 1 or len(actions) == count):
            return actions.reshape(count, *shape)
    wanted = " or ".join(
        str((count, *shape)) if shape != (1,) else f"({count},)" for shape in shapes
    )
    raise InputError(
        f"for {count} observation(s) the policy must return shape {wanted}, not {actions.shape}"
    )


def candidates(answer: Any, count: int, shapes: Shapes) -> list[Array]:
    """Each part of an answer that has the shape of actions."""
    found = []
    for part in _parts(answer):
        with suppress(InputError, TypeError, ValueError):
            found.append(actions_in(part, count, shapes))
    return found


def centre_of_draws(sample: Any, observations: Any, shapes: Shapes) -> int | None:
    """Where the tuple of a sampler such as CleanRL's `get_action` has the median of its draws."""
    count = len(observations)
    draws = [sample(observations) for _ in range(_DRAWS)]
    for place in range(1, len(draws[0])):
        if own := candidates(draws[0][place], count, shapes):
            values = np.array([actions_in(draw, count, shapes) for draw in draws])
            low, high = np.quantile(values, [0.3, 0.7], axis=0)
            is_fixed = (actions_in(draws[1][place], count, shapes) == own[0]).all()
            if is_fixed and ((low <= own[0]) & (own[0] <= high)).all():
                return place
    return None


def _parts(answer: Any) -> Iterator[Any]:
    """The arrays in a tuple, however nested. A tuple of plain numbers is one array itself."""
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
    actions = np.array(answer)
    return actions if actions.dtype.kind in "biuf" else actions.astype(float)
