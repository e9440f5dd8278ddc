"""The steps of a policy that cannot be integrated."""

import numpy as np

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scoring import calling
from aoi_gym.scoring.layers import METER
from aoi_gym.scoring.models import Model
from aoi_gym.scoring.replica import Recorder, Replica
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

MOST_LANES = 64
_FORGOTTEN = 1000  # skipped steps at a time, so that they take no memory
_MOST_CALLS = 20  # of the policy for each step inside, which a wrapper might withhold


def replicas_of(wrapped: WrappedPolicy, lanes: int) -> list[Replica]:
    """A vector environment brings its own number of lanes."""
    first = wrapped.replica()
    if first.lanes > MOST_LANES:
        raise InputError(
            f"this policy needs a rollout, which is limited to {MOST_LANES} environments; {METER}"
        )
    return [first, *(wrapped.replica() for _ in range(lanes - 1 if first.lanes == 1 else 0))]


def through_wrappers(
    wrapped: WrappedPolicy, policy: object, replicas: list[Replica], skipped: int, steps: int
) -> list[Trajectory]:
    """At least `steps` on each lane, after some that are `skipped`. The policy may keep state."""
    recorders = [recorder for replica in replicas for recorder in replica.recorders]
    caller = calling.step_caller(policy, wrapped.action_shapes)

    def run(count: int) -> bool:
        for _ in range(_MOST_CALLS * count + 10):
            if all(len(recorder.steps) >= count for recorder in recorders):
                return True
            seen = np.concatenate([replica.observations for replica in replicas])
            starts = np.repeat([replica.has_restarted for replica in replicas], replicas[0].lanes)
            actions = np.split(caller(seen, starts), len(replicas))
            for replica, own in zip(replicas, actions, strict=True):
                replica.step(own)
        return False

    for count in (*[_FORGOTTEN] * (skipped // _FORGOTTEN), skipped % _FORGOTTEN, steps):
        for recorder in recorders:
            recorder.steps.clear()
        if not run(count):
            raise InputError("the wrappers pass next to no steps on to the environment")
    return [path for recorder in recorders for path in _paths(recorder)]


def _paths(recorder: Recorder) -> list[Trajectory]:
    seen, decisions, infos = zip(*recorder.steps, strict=True)
    path = Trajectory.from_steps([*seen, recorder.observations()], decisions, infos)
    if path.observations.ndim == 2:
        return [path]
    return [
        Trajectory(
            path.observations[:, n],
            path.decisions[:, n],
            {k: v[:, n] for k, v in path.info.items()},
        )
        for n in range(recorder.lanes)
    ]


def of_fixed_policy(
    model: Model, policy: Policy, memory: int, lanes: int, skipped: int, steps: int
) -> list[tuple[Array, Array]]:
    """Each lane's observations and decisions. All lanes step as one array."""
    motion = model.start(np.random.default_rng(np.random.randint(2**31)), lanes, memory)
    seen, decisions = [], []
    for step in range(skipped + steps):
        observations = motion.observations()
        decided = policy(observations)
        motion.step(decided)
        if step >= skipped:
            seen.append(observations)
            decisions.append(decided)
    return list(zip(np.stack(seen, axis=1), np.stack(decisions, axis=1), strict=True))
