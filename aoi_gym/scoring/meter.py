"""The gap of whatever acts on an environment, measured beneath its wrappers."""

import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.common.errors import InputError, warn
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.problems.resolving import HasSpaces, resolve_problem
from aoi_gym.problems.solving import cached_solution
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scoring import notes
from aoi_gym.scoring.regret import by_regret
from aoi_gym.scoring.rollout import Rollout
from aoi_gym.scoring.score import Score

_BURN_IN_DIVISOR = 5  # At most the first fifth of a run is left out.
_MIN_RUN = 200  # A link's state is taken to need this many steps after a restart.


class Meter:
    """Watches the steps that your own loop takes, and scores them.

    The meter sits beneath all wrappers and never calls the policy, so the policy may be random or
    recurrent, and of any library. It watches only within a `with` block.

    Args:
        env: A single or a vector environment behind any wrappers, or a list of those. Its parts may
            be in the subprocesses of Gymnasium or Stable-Baselines3.

    Raises:
        InputError: If `env` is not one of our environments, or is an agent's `TrainingEnv`.

    Example:
        >>> env = gym.make("aoi_gym/TwoState-v0")
        >>> observation, info = env.reset(seed=0)
        >>> with aoi_gym.Meter(env) as meter:
        ...     for _ in range(1000):
        ...         observation, *_ = env.step(np.zeros(1))
        >>> round(meter.score().gap, 1)
        0.2
    """

    def __init__(self, env: HasSpaces | Sequence[HasSpaces]) -> None:
        call_on_base_envs(env, id)  # This refuses a name or a problem, which take no steps.
        self._env, self._problem = env, resolve_problem(env)
        self._key, self._is_watching = uuid.uuid4().hex, False
        self._logs: dict[int, _StepLog] = defaultdict(_StepLog)  # There is one for each base.

    def __enter__(self) -> "Meter":
        call_on_base_envs(self._env, partial(_swap_log, self._key, True))
        self._is_watching = True
        return self

    def __exit__(self, *exception: object) -> None:
        self._collect(keep_watching=False)

    def score(self) -> Score:
        """Score the steps so far.

        A scheduling problem starts with every age at 1, which is far from usual. So after each
        start, the first `max_age` steps are left out, or the first fifth if that is less. With
        Markov sources, it is as many steps as a source needs to reach any of its states. A reset
        with a seed is such a start, and a warning says if the runs between those are too short.

        Returns:
            The score, with the gap's 95% confidence interval.

        Raises:
            InputError: If the meter has seen no steps.
        """
        self._collect(keep_watching=True)
        runs = [run for log in self._logs.values() for run in log.runs()]
        if not runs:
            raise InputError(
                "the meter has seen no steps; step the environment within `with Meter(env)`, and "
                "give it that environment itself, not a copy"
            )
        burn_in = self._problem.dynamics.burn_in // 2
        settled = []
        for observations, decisions in runs:
            start = min(burn_in, len(decisions) // _BURN_IN_DIVISOR)
            settled.append((observations[start:], decisions[start:]))
        score = by_regret(cached_solution(self._problem), settled)

        steps = OccupancyMeasure.from_rollouts(settled)
        found = notes.about_max_age(self._problem, steps, score.average_penalty)
        lengths = np.array([len(decisions) for _, decisions in runs])
        found += self._about_restarts(lengths, _BURN_IN_DIVISOR * burn_in or _MIN_RUN)
        for note in found:
            warn(note)
        return replace(score, steps=int(lengths.sum()), notes=(*score.notes, *found))

    def _about_restarts(self, lengths: Array, needed: int) -> list[str]:
        was_restarted = any(log.was_restarted for log in self._logs.values())
        if not was_restarted or lengths[lengths < needed].sum() < lengths.sum() / 2:
            return []
        return [
            f"each reset with a seed returns to the start state, and runs of about "
            f"{np.median(lengths):.0f} steps from there do not show the long run; seed only the "
            f"first reset, or make the episodes at least {needed} steps long"
        ]

    def _collect(self, keep_watching: bool) -> None:
        if not self._is_watching:
            return
        self._is_watching = keep_watching
        logs = call_on_base_envs(self._env, partial(_swap_log, self._key, keep_watching))
        for index, log in enumerate(logs):
            if log is not None:
                self._logs[index].entries += log.entries
                self._logs[index].num_envs = log.num_envs


@dataclass
class _StepLog:
    """The steps of one base environment. Logging does little, so as not to slow the steps.

    Attributes:
        num_envs: The number of sub-environments, or None for a single environment.
        entries: Three for each call of the step listener: the observations' bytes, the decisions
            and the mask. The decisions are None where the environment started afresh.
    """

    num_envs: int | None = None
    entries: list[Any] = field(default_factory=list)

    def listen(self, observations: Array, decisions: Any, mask: Mask | None) -> None:
        self.entries += observations.tobytes(), decisions, mask

    @property
    def was_restarted(self) -> bool:
        """Whether it started afresh between two steps."""
        steps = np.flatnonzero([decisions is not None for decisions in self.entries[1::3]])
        return bool((np.diff(steps) > 1).any())

    def runs(self) -> list[Rollout]:
        """Return the steps of each sub-environment, split wherever it started afresh."""
        is_step = np.array([decisions is not None for decisions in self.entries[1::3]])
        if not is_step.any():
            return []
        count, num_envs = len(is_step), self.num_envs or 1
        observations = np.frombuffer(b"".join(self.entries[::3]), dtype=np.float32)
        observations = observations.reshape(count, num_envs, -1)[is_step]
        decisions = np.array([one for one in self.entries[1::3] if one is not None])
        if self.num_envs is None:
            decisions = decisions[:, None]
        takes_part = np.ones((count, num_envs), dtype=bool)
        for call, mask in enumerate(self.entries[2::3]):
            if mask is not None:
                takes_part[call] = mask
        starts_so_far = np.cumsum(takes_part & ~is_step[:, None], axis=0)[is_step]

        runs = []
        for index in range(num_envs):
            rows = np.flatnonzero(takes_part[is_step, index])
            boundaries = np.flatnonzero(np.diff(starts_so_far[rows, index])) + 1
            for part in filter(len, np.split(rows, boundaries)):
                runs.append((observations[part, index], decisions[part, index]))
        return runs


def _swap_log(key: str, keep_watching: bool, env: Any) -> _StepLog | None:
    """Take a meter's log off a base environment, and perhaps put an empty one in its place."""
    listener = env.step_listeners.pop(key, None)
    if keep_watching:
        env.step_listeners[key] = _StepLog(getattr(env, "num_envs", None)).listen
    return listener.__self__ if listener else None
