"""Signs that what would be scored is not the policy that was trained."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError

_MEND = "pass the environment that it was trained on, with its wrappers' statistics"
_ENORMOUS = 1e38  # a bound that only stands in for infinity


def require_same_spaces(model: Any, here: tuple[Any, Any]) -> None:
    """A loaded model has no environment, but its spaces show whether wrappers are missing."""
    for kind, space in zip(("observation", "action"), here, strict=True):
        own = getattr(model, f"{kind}_space", None)
        if isinstance(own, spaces.Space) and not _fits(own, space, kind):
            name = type(model).__name__
            raise InputError(f"the {name} has the {kind} space {own}, not {space}; {_MEND}")


def _fits(own: Any, here: Any, kind: str) -> bool:
    if type(own) is not type(here) or own.shape != here.shape:
        return False
    if not isinstance(own, spaces.Box):
        return bool(own == here)
    # A model may be tried on a problem with another max_wait, or shown delays with no bounds.
    return np.array_equal(own.low, here.low) or (kind == "action" and np.isinf(here.low).all())


def missing_normaliser(model: Any, is_wrapped: bool) -> list[str]:
    """Stable-Baselines3 keeps its last observation from before VecNormalize, and from after."""
    raw, seen = (getattr(model, key, None) for key in ("_last_original_obs", "_last_obs"))
    if raw is None:
        return []
    name = type(model).__name__
    if not is_wrapped and np.min(np.asarray(seen)) < 0:
        raise InputError(f"the {name} was trained behind VecNormalize; {_MEND}")
    if hasattr(model, "rollout_buffer"):
        return [f"the {name} had VecNormalize; unless only for rewards, {_MEND}"]
    return []


def unscaled_actions(
    actions: Callable[[Array], Array], seen: Array, wait_for: Callable[[float], float]
) -> list[str]:
    """Outputs that stay within [-1, 1] whatever the input were most likely meant to be rescaled."""
    outputs = actions(seen)
    if outputs.size != len(seen) or abs(outputs).max() > 1 or outputs.min() >= 0:
        return []
    if wait_for(-0.01) > 0:  # then a wrapper gives negative outputs a meaning
        return []
    with suppress(Exception):  # a policy need not take observations that it never meets
        far = [(seen[:64] + 1) * factor for factor in (1e4, -1e4)]
        if abs(actions(np.concatenate(far))).max() > 1:
            return []
    return [
        "the policy's outputs stay within [-1, 1], and the negative ones are clipped to no wait; "
        "if they are rescaled outside it, pass a function that does that too, or an environment "
        "within RescaleAction"
    ]


def collapsed_columns(observe: Callable[[Array], Array], probe: Array, space: Any) -> list[str]:
    """Wrappers that rescale by the bounds of the space turn an unbounded column into one value."""
    unbounded = np.flatnonzero((space.high > _ENORMOUS) & np.isfinite(space.high))
    for column in {*unbounded[:1], *unbounded[-1:]}:
        seen = probe[:64]
        moved = seen.copy()
        moved[:, column] = np.roll(seen[:, column], 1)
        change = abs(observe(moved).astype(float) - observe(seen).astype(float)).max()
        if change < 1e-20 * abs(moved - seen).max():
            return [
                f"the wrappers turn column {column} of every observation into the same value, as "
                "rescaling by its bound of 3.4e38 does; make the environment with "
                "tight_bounds=True, and bound unbounded delays with cap="
            ]
    return []
