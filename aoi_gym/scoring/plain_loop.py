"""The plain loop that defines a score, run on copies of the user's environment."""

from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scoring.calling import Caller, ModelCaller
from aoi_gym.scoring.replica import Recorder, Replica

_EARLY_RESETS = (20, 40)  # A recorded run resets here too, for wrappers that change at a reset.
_BURN_IN_BLOCK = 1000  # The logs are cleared this often during a burn-in, to save memory.
_MAX_CALLS_PER_STEP = 20  # A wrapper might withhold steps from the environment.


@dataclass(frozen=True)
class LoopRecord:
    """A short run of the plain loop in the first sub-environment, above and below its wrappers.

    Attributes:
        raw: The observation that the problem gave before each step.
        shown: What the wrappers made of that.
        actions: What the policy answered.
        decisions: What reached the problem, or None if the wrappers skipped or repeated a step.
        episode_steps: How many steps had passed since the last reset.
    """

    raw: Array
    shown: Array
    actions: Array
    decisions: Array | None
    episode_steps: Indices

    def history(self, rows: Indices, depth: int) -> list[Array]:
        """Return the last `depth` raw observations at some steps, with the oldest first."""
        return [self.raw[rows - back] for back in reversed(range(depth))]


def record(replica: Replica, caller: Caller, steps: int, uses_masks: bool = False) -> LoopRecord:
    """Record the plain loop. A function is asked about the first sub-environment only."""
    rows, decisions = [], []
    asked = replica.num_envs if isinstance(caller, ModelCaller) else 1
    for step in range(steps):
        if step in _EARLY_RESETS:
            replica.reset()
        replica.take_decisions()  # Any steps that a wrapper took within a reset are not this one's.
        raw = np.atleast_2d(replica.recorders[0].observations())[0]
        starts = np.full(asked, replica.episode_step == 0)
        masks = replica.action_masks() if uses_masks else None
        actions = caller(replica.observations[:asked], starts, masks)
        rows.append((raw, replica.observations[0], actions[0], replica.episode_step))
        replica.step(actions.repeat(replica.num_envs // asked, axis=0))
        taken = replica.take_decisions()
        decisions.append(taken[0] if taken else None)
    raw, shown, actions, episode_steps = zip(*rows, strict=True)
    has_decisions = all(decision is not None for decision in decisions)
    return LoopRecord(
        raw=np.array(raw),
        shown=np.array(shown),
        actions=np.array([one for one in actions if one.shape == actions[-1].shape]),
        decisions=np.array(decisions) if has_decisions else None,
        episode_steps=np.array(episode_steps),
    )


def roll_out(
    replicas: list[Replica],
    caller: Caller,
    burn_in: int,
    steps: int,
    uses_masks: bool,
    padding: int,
) -> list[Trajectory]:
    """Return at least `steps` steps of each sub-environment, after a burn-in.

    The burn-in is left out, and so are the first `padding` steps of each episode.
    """
    recorders = [recorder for replica in replicas for recorder in replica.recorders]
    size = replicas[0].num_envs

    def run(count: int) -> None:
        for recorder in recorders:
            recorder.steps.clear()
        for _ in range(_MAX_CALLS_PER_STEP * (count + 1) * (padding + 1)):
            if all(len(recorder.steps) >= count for recorder in recorders):
                return
            observations = np.concatenate([replica.observations for replica in replicas])
            starts = np.array([replica.episode_step == 0 for replica in replicas]).repeat(size)
            masks = np.concatenate([one.action_masks() for one in replicas]) if uses_masks else None
            actions = caller(observations, starts, masks)
            for index, replica in enumerate(replicas):
                is_padded = replica.episode_step < padding
                logged = [len(one.steps) for one in replica.recorders] if is_padded else []
                replica.step(actions[index * size : (index + 1) * size])
                for recorder, length in zip(replica.recorders, logged, strict=False):
                    del recorder.steps[length:]
        raise InputError("the wrappers pass next to no steps on to the environment")

    for done in range(0, burn_in, _BURN_IN_BLOCK):
        run(min(_BURN_IN_BLOCK, burn_in - done))
    run(steps)
    return [trajectory for recorder in recorders for trajectory in _trajectories(recorder)]


def _trajectories(recorder: Recorder) -> list[Trajectory]:
    """Split a recorder's log into a trajectory for each of its sub-environments."""
    observations, decisions, infos = zip(*recorder.steps, strict=True)
    whole = Trajectory.from_steps([*observations, recorder.observations()], decisions, infos)
    if not recorder.is_batch:
        return [whole]
    return [
        Trajectory(
            whole.observations[:, index],
            whole.decisions[:, index],
            {key: values[:, index] for key, values in whole.info.items()},
        )
        for index in range(recorder.count)
    ]
