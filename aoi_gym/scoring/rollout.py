"""Rollouts: the steps of a policy that is not integrated.

Any policy can be run in the plain loop, on copies of its wrappers. A *decision rule*, which is a
function from a batch of states to decisions, can instead run directly on the problem's simulators.
"""

import math

import numpy as np

from aoi_gym.common.aliases import Array, Mask, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import Dynamics
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scoring import calling, plain_loop, waiting_links
from aoi_gym.scoring.calling import Caller
from aoi_gym.scoring.convention import Convention
from aoi_gym.scoring.layers import USE_A_METER
from aoi_gym.scoring.loop_setup import LoopSetup
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

Rollout = tuple[Array, Array]
"""The observations and the decisions of consecutive steps in one environment."""

_MAX_ENVS = 64
_MODEL_ENVS = 8  # A model answers this many observations as quickly as one.
_MAX_BATCH = 128  # A decision rule runs in at most this many environments at once.
_MAX_VALUES = 2 * 10**7  # This limits the values in all the observations that are kept.
_MAX_BURN_IN_VALUES = 10**8  # This limits the values that are observed during a burn-in.
_KEPT_INFO = ("penalty", "interval", "elapsed", "lost")

# If decisions change later states and the model gives no burn-in, this share of the steps is added
# as one. Up to _BURN_IN_ENVS environments divide it among them, and any more take as long as those.
_BURN_IN_SHARE, _BURN_IN_ENVS = 0.2, 4

_RESTARTS = 8
_RESTART_SHARE = 1 / 64  # Each restart has this share of a rollout's steps.


def of_plain_loop(wrapped: WrappedPolicy, convention: Convention, steps: int) -> list[Rollout]:
    """Run the plain loop on copies of the policy and its wrappers, for `steps` steps in all."""
    setup, steps = wrapped.setup, limited_steps(wrapped, steps)
    count = count_envs(setup)
    burn_in = _burn_in(wrapped, steps, count)
    length, padding = math.ceil(steps / count), setup.wrappers.padding
    return _rollouts(trajectories(setup, convention, count, burn_in, length, padding))


def count_envs(setup: LoopSetup) -> int:
    """Return the number of environments to run the plain loop in."""
    count = setup.example.num_envs
    if count == 1 and calling.is_model(setup.policy) and not setup.reads_env:
        return _MODEL_ENVS
    return count


def restarts(wrapped: WrappedPolicy, steps: int) -> list[Rollout]:
    """Return several short, independent runs, which show whether all runs settle alike."""
    setup, length = wrapped.setup, int(_RESTART_SHARE * limited_steps(wrapped, steps))
    if not setup.can_copy or length < 2:
        return []
    runs = []
    for _ in range(_RESTARTS):
        runs += trajectories(setup, wrapped.convention, 1, length // 2, length, reseed=True)[:1]
    return _rollouts(runs)


def trajectories(
    setup: LoopSetup,
    convention: Convention,
    count: int,
    burn_in: int,
    steps: int,
    padding: int = 0,
    reseed: bool = False,
) -> list[Trajectory]:
    """Run the plain loop in at least `count` environments, for `steps` steps in each.

    With `reseed`, the policy's own random generators get new seeds.
    """
    replica, policy = setup.replica()
    if replica.num_envs > _MAX_ENVS:
        raise InputError(
            f"this policy needs a rollout, which is limited to {_MAX_ENVS} environments; "
            f"{USE_A_METER}"
        )
    replicas = [replica]
    while len(replicas) * replica.num_envs < count:
        replicas.append(setup.wrappers.replica()[0])

    def independent_caller() -> Caller:
        own = policy if setup.reads_env else setup.policy_copy(reseed=True)
        return convention.caller(setup, own, convention.takes_batches)

    first = convention.caller(setup, policy, convention.takes_batches)
    caller = independent_caller() if reseed else first
    if not convention.takes_batches and replica.num_envs > 1:
        others = [independent_caller() for _ in range(replica.num_envs - 1)]
        caller = _one_for_each_env([caller, *others])
    return plain_loop.roll_out(replicas, caller, burn_in, steps, setup.uses_masks, padding)


def _one_for_each_env(callers: list[Caller]) -> Caller:
    """Give each sub-environment its own copy of a function, since that may keep state."""

    def call(observations: Array, starts: Mask | None = None, masks: Array | None = None) -> Array:
        rows = zip(callers, observations[:, None], strict=True)
        return np.concatenate([caller(row) for caller, row in rows])

    return call


def of_decision_rule(
    wrapped: WrappedPolicy, rule: Policy, steps: int, seed: int | None
) -> list[Rollout]:
    """Run a decision rule on the problem's own simulators, which is far quicker than the loop."""
    dynamics, steps = wrapped.problem.dynamics, limited_steps(wrapped, steps)
    if waiting_links.link_of(wrapped.problem):  # Then the rule has too long a memory to integrate.
        burn_in = _burn_in(wrapped, steps, 1)
        path = dynamics.roll_out(rule, burn_in + steps, seed, wrapped.memory, stateless=True)
        return [(path.observations[burn_in:-1], path.decisions[burn_in:])]
    # Each environment spends at most half of its steps on the burn-in.
    count = max(min(_MAX_BATCH, steps // max(dynamics.burn_in, 1)), 1)
    burn_in = _burn_in(wrapped, steps, count)
    length = math.ceil(steps / count)
    return _rollouts(in_one_batch(dynamics, rule, wrapped.memory, count, burn_in, length))


def in_one_batch(
    dynamics: Dynamics, rule: Policy, memory: int, count: int, burn_in: int, steps: int
) -> list[Trajectory]:
    """Run a rule in `count` environments at once, and return `steps` steps after a burn-in."""
    simulator = dynamics.start(np.random.default_rng(np.random.randint(2**31)), count, memory)
    for _ in range(burn_in):
        simulator.step(rule(simulator.observations()))
    observations, decisions, infos = [simulator.observations()], [], []
    for _ in range(steps):
        decisions.append(rule(observations[-1]))
        info = simulator.step(decisions[-1])
        infos.append({key: info[key] for key in _KEPT_INFO if key in info})
        observations.append(simulator.observations())
    info = {key: np.stack([step[key] for step in infos], axis=1) for key in infos[0]}
    by_env = zip(np.stack(observations, axis=1), np.stack(decisions, axis=1), strict=True)
    return [
        Trajectory(observed, decided, {key: values[index] for key, values in info.items()})
        for index, (observed, decided) in enumerate(by_env)
    ]


def limited_steps(wrapped: WrappedPolicy, steps: int) -> int:
    """Shorten a rollout whose observations would take too much memory."""
    return min(steps, max(_MAX_VALUES // wrapped.width, 1))


def limited_burn_in(wrapped: WrappedPolicy, burn_in: int, count: int) -> int:
    """Shorten a burn-in that would take too long in `count` environments."""
    return min(burn_in, _MAX_BURN_IN_VALUES // (wrapped.width * count))


def _burn_in(wrapped: WrappedPolicy, steps: int, count: int) -> int:
    """Return how many steps each of `count` environments takes before any are counted."""
    dynamics = wrapped.problem.dynamics
    if dynamics.burn_in:
        return limited_burn_in(wrapped, dynamics.burn_in, count)
    return int(_BURN_IN_SHARE * steps / min(count, _BURN_IN_ENVS)) if dynamics.is_stateful else 0


def _rollouts(paths: list[Trajectory]) -> list[Rollout]:
    return [(path.observations[:-1], path.decisions) for path in paths]
