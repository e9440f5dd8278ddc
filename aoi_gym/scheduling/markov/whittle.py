"""Whittle's indices of a decision process with two actions, and the check that they exist.

At a low enough price it is optimal to send everywhere. The price is then raised from one breakpoint
to the next. Under a fixed policy, the advantage of switching a state's action is linear in the
price, so the next breakpoint is the first root of those lines. Policy iteration just past it gives
the next optimal policy. A state's index is the breakpoint at which it switches to waiting, and the
process is indexable if no state ever switches back.
"""

from collections.abc import Callable

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.solver import report_progress
from aoi_gym.numerics.mdp import EvaluatedPolicy, Mdp

MAX_STATES = 10_000  # Each state takes a policy evaluation, so the time grows with their square.

_MIN_STEP = 1e-9  # The relative distance past a breakpoint, within which indices count as tied.
_MARGIN = 4  # Policy iteration surely acts on an advantage of this many times its tolerance.


def whittle_indices(mdp: Mdp, show_state: Callable[[int], str]) -> Array:
    """Return each state's index. `show_state` names a state in the error if there are none."""
    size, actions = mdp.costs.shape
    if actions != 2:
        raise InputError(f"Whittle indices need a source with two actions, not {actions}")
    if size > MAX_STATES:
        raise InputError(f"Whittle indices are limited to {MAX_STATES:,} states, not {size:,}")

    scale = mdp.costs[mdp.costs > 0].min(initial=mdp.costs.max() or 1.0)
    price, policy = _below_all_breakpoints(mdp, -scale)
    # A state that never switches keeps an infinite index.
    indices = np.where(policy.actions == 1, np.inf, -np.inf)
    while True:
        roots, slopes, margins = _switches(policy)
        approaching = slopes < 0
        if not approaching.any():
            return indices
        # The step is never 0, even at a price of 0, so the search cannot stand still.
        least_step = _MIN_STEP * max(abs(price), _MIN_STEP * scale)
        next_price = max((roots + margins)[approaching].min(), price + least_step)
        next_policy = mdp.optimise(next_price, policy)
        for state in np.flatnonzero(next_policy.actions > policy.actions)[:1]:
            raise InputError(
                f"the source is not indexable: in the state {show_state(state)} it is best to wait "
                f"at prices just below {next_price:.6g}, but to send just above; the lagrangian "
                "policy needs no indices"
            )
        switched = next_policy.actions < policy.actions
        # A state may switch only because another did, and then it shares that one's breakpoint.
        own_root = approaching & (roots <= next_price)
        breakpoints = np.where(own_root, roots, roots[own_root].max())
        indices[switched] = breakpoints[switched]
        price, policy = next_price, next_policy
        report_progress(f"Whittle indices: {size - policy.actions.sum():,} of {size:,} states")


def _below_all_breakpoints(mdp: Mdp, price: float) -> tuple[float, EvaluatedPolicy]:
    """Lower a negative price until the optimal policy no longer changes, and return both."""
    policy = mdp.evaluate(np.ones(len(mdp.costs), dtype=np.intp))
    while True:
        policy = mdp.optimise(price, policy)
        roots, slopes, _ = _switches(policy)
        if not (slopes > 0).any():
            return price, policy
        price = 2 * min(roots[slopes > 0].min(), price)


def _switches(policy: EvaluatedPolicy) -> tuple[Array, Array, Array]:
    """For each state, describe the line that says what switching its action would add to the cost.

    That line is the change of the gain where switching changes the gain, and otherwise the change
    of the value.

    Returns:
        Each line's root; its slope, which is 0 if it is only a rounding error; and how far past
        the root the price must be before switching is clearly better.
    """
    other = np.arange(len(policy.actions)), 1 - policy.actions
    gain_tolerances = policy.gain_tolerances[other]
    changes_gain = (abs(policy.gain_changes[other]) > gain_tolerances).any(axis=1, keepdims=True)
    lines = np.where(changes_gain, policy.gain_changes[other], policy.value_changes[other])
    tolerances = np.where(changes_gain, gain_tolerances, policy.value_tolerances[other])

    slopes = np.where(abs(lines[:, 1]) > _MARGIN * tolerances[:, 1], lines[:, 1], 0.0)
    divisors = np.where(slopes == 0, np.inf, slopes)
    roots = -lines[:, 0] / divisors
    margins = _MARGIN * (tolerances[:, 0] + abs(roots) * tolerances[:, 1]) / abs(divisors)
    return roots, slopes, margins + _MIN_STEP * abs(roots)
