"""Rollouts that are long enough to measure a policy whose metrics cannot be computed exactly.

`evaluate` needs few steps, because it compares each action with the optimal one, which removes most
of the noise. A metric such as the mean age is a plain average, and may need millions of steps. So a
short pilot run estimates how many, and a second run takes them. There are two ways to run:

- The *plain loop* is the one that a user would write. It calls the policy once for each step,
  through copies of its wrappers, and works for any policy.
- A run *side by side* asks the policy about many environments in one call, and is about a hundred
  times quicker. It is valid only if the policy treats each row as an environment of its own.

Either way, the steps are then cut into `Batches`, whose spread gives the confidence interval.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from aoi_gym.common.aliases import Policy
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scoring import calling, rollout
from aoi_gym.scoring.convention import Convention
from aoi_gym.scoring.metrics.totals import Totals
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

Batches = list[Trajectory]
"""A rollout, cut into nearly independent stretches, as in the method of batch means."""

TARGET_MARGIN = 0.003
"""A rollout aims at a 95% interval whose half-width is this share of the mean."""

PILOT_STEPS = 20_000

_MAX_PLAIN_STEPS = 200_000
_MAX_SIDE_BY_SIDE_STEPS = 4_000_000
_MIN_BATCHES = 20
_MAX_ENVS = 512
_MIN_LENGTH = 2000  # Each environment takes at least this many steps, if there are so many.
_BURN_IN_SHARE = 0.25  # A burn-in is at least this share of a run, or of a pilot run's length.
_MAX_DISAGREEMENT = 2.0  # Two runs agree if they are within this many times their margins.


def sample(
    wrapped: WrappedPolicy,
    watched: Callable[[Batches], list[Totals]],
    steps: int | None = None,
    plain_only: bool = False,
) -> Batches:
    """Roll out a policy.

    Args:
        wrapped: The policy.
        watched: A function from a rollout to the totals whose margins of error decide its length.
        steps: The number of steps. By default there are enough for `TARGET_MARGIN`, within limits.
        plain_only: Whether to run nothing but the plain loop.
    """
    run: Callable[[WrappedPolicy, int], Batches]
    if not plain_only and _runs_side_by_side(wrapped):
        run, max_steps = _side_by_side, _MAX_SIDE_BY_SIDE_STEPS
    else:
        run, max_steps = plain_loop, _MAX_PLAIN_STEPS
    batches = run(wrapped, steps or PILOT_STEPS)
    pilot = [] if steps else watched(batches)
    margin = max((totals.relative_margin for totals in pilot), default=0.0)
    if margin > TARGET_MARGIN:
        needed = math.ceil(count_steps(batches) * (margin / TARGET_MARGIN) ** 2)
        may_try = run is plain_loop and not plain_only
        quick = _try_side_by_side(wrapped, needed, watched, pilot) if may_try else None
        batches = quick or run(wrapped, min(needed, max_steps))
    wrapped.finish_checks(batches[0].observations)
    return batches


def plain_loop(wrapped: WrappedPolicy, steps: int, convention: Convention | None = None) -> Batches:
    """Run the plain loop on copies of the policy and its wrappers."""
    setup = wrapped.setup
    convention = convention or wrapped.convention
    count = rollout.count_envs(setup)
    length = math.ceil(rollout.limited_steps(wrapped, steps) / count)
    burn_in, padding = _burn_in(wrapped, length, count), setup.wrappers.padding
    return _cut(rollout.trajectories(setup, convention, count, burn_in, length, padding))


def _runs_side_by_side(wrapped: WrappedPolicy) -> bool:
    """Return whether the policy is known to treat each row as an environment of its own.

    That is so if it has been reduced to a vectorised function of the state (a quick rule), or if
    the user has promised it by passing `batched=True`.
    """
    return wrapped.has_quick_rule or (wrapped.batched is True and _is_bare_function(wrapped))


def _is_bare_function(wrapped: WrappedPolicy) -> bool:
    """Return whether the policy can be copied, is not a library's model, and has no wrappers."""
    setup = wrapped.setup
    return setup.can_copy and not (wrapped.is_wrapped or calling.is_model(setup.policy))


def _try_side_by_side(
    wrapped: WrappedPolicy,
    steps: int,
    watched: Callable[[Batches], list[Totals]],
    pilot: list[Totals],
) -> Batches | None:
    """Try to run a random or stateful function side by side, and return None if that fails.

    Such a function may share its state or its random draws among the rows of its input. So the run
    is accepted only if it agrees with `pilot`, which holds the totals from the plain loop.
    """
    if not (_is_bare_function(wrapped) and wrapped.convention.takes_batches):
        return None
    with suppress(Exception):  # The plain loop ran, so any failure here is a difference.
        batches = _side_by_side(wrapped, min(steps, _MAX_SIDE_BY_SIDE_STEPS))
        if all(map(_agree, watched(batches), pilot)):
            return batches
    return None


def _agree(first: Totals, second: Totals) -> bool:
    """Return whether two rollouts give the same means, as far as their margins can tell."""
    # Among many sources, some are further apart than their margins just by chance. So the limit
    # grows with their number, and is doubled for a thousand of them.
    allowed = _MAX_DISAGREEMENT * (1 + math.log10(len(first.means)) / 3)
    tolerances = allowed * np.hypot(first.margins, second.margins)
    return not (abs(first.means - second.means) > tolerances + 1e-9 * abs(first.means)).any()


def _side_by_side(wrapped: WrappedPolicy, steps: int) -> Batches:
    """Run the policy's decision rule, or else a copy of its function, in many environments."""
    dynamics, setup = wrapped.problem.dynamics, wrapped.setup
    steps = rollout.limited_steps(wrapped, steps)
    count = min(max(steps // max(_MIN_LENGTH, 2 * dynamics.burn_in), 1), _MAX_ENVS)
    length = math.ceil(steps / count)

    def run(policy: Policy, memory: int) -> Batches:
        burn_in = _burn_in(wrapped, length, count)
        return _cut(rollout.in_one_batch(dynamics, policy, memory, count, burn_in, length))

    if wrapped.has_quick_rule:
        batches = wrapped.use_rule(lambda rule: run(rule, wrapped.memory))
        return batches or plain_loop(wrapped, min(steps, _MAX_PLAIN_STEPS))
    caller = wrapped.convention.caller(setup, setup.policy_copy(), batched=True)
    return run(wrapped.problem.evaluator.as_decision_rule(caller), setup.wrappers.config.memory)


def _cut(paths: list[Trajectory]) -> Batches:
    """Cut each trajectory into so many pieces that there are enough batches for an interval."""
    pieces, batches = math.ceil(_MIN_BATCHES / len(paths)), []
    for path in paths:
        ends = np.unique(np.linspace(0, len(path.decisions), pieces + 1).astype(int))
        for start, end in pairwise(ends):
            info = {key: values[start:end] for key, values in path.info.items()}
            observations = path.observations[start : end + 1]
            batches.append(Trajectory(observations, path.decisions[start:end], info))
    return batches


def count_steps(batches: Batches) -> int:
    """Return the length of a rollout."""
    return sum(len(batch.decisions) for batch in batches)


def _burn_in(wrapped: WrappedPolicy, length: int, count: int) -> int:
    """Return how many steps each of `count` environments takes before `length` are counted."""
    burn_in = max(wrapped.problem.dynamics.burn_in, int(_BURN_IN_SHARE * min(length, PILOT_STEPS)))
    return rollout.limited_burn_in(wrapped, burn_in, count)
