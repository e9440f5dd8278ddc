"""One rollout's own penalties, and the path of its age."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from aoi_gym.arrays import Array
from aoi_gym.errors import whole
from aoi_gym.scoring import calling
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.rollout import roll_out
from aoi_gym.scoring.subject import Subject
from aoi_gym.tasks import ProblemLike
from aoi_gym.waiting.links.path import Path
from aoi_gym.waiting.policies import DataPolicy

_BATCHES = 30


@dataclass(frozen=True)
class Simulation:
    """What one rollout measured."""

    average_penalty: float
    confidence_interval: tuple[float, float]  # 95%, by batch means; too narrow under heavy tails
    mean_interval: float
    peak_age: float  # the mean age just before a delivery
    times: Array = field(repr=False)  # with `ages`, the corners of the sawtooth
    ages: Array = field(repr=False)


def simulate(
    problem: ProblemLike,
    policy: PolicyLike,
    steps: int = 100_000,
    seed: int | None = 0,
    *,
    memory: int | None = None,
    stateless: bool = False,
    through_wrappers: bool | None = None,
) -> Simulation:
    """Runs any causal policy on one link. Policies and wrappers are taken as `evaluate` takes them.

    A function is called once a step, in order, with shape (1, columns), so it may keep state.
    `stateless=True` promises that it does not, which lets the paper's link ask for all the waits
    in one quick call.
    """
    steps = whole("steps", steps, most=10**8)
    subject = Subject.of(problem, policy, through_wrappers)
    if memory is not None and not subject.stack.changers:
        subject = replace(subject, memory=whole("memory", memory))
    link = subject.problem.link
    path = _path(subject, steps, seed, stateless)
    average, margin = _ratio(path.info["penalty"], path.info["elapsed"])
    times, ages = path.corners(link.age_column)
    return Simulation(
        average_penalty=average,
        confidence_interval=(average - margin, average + margin),
        mean_interval=float(path.info["interval"].mean()),
        peak_age=float(ages[1::2].mean()) if len(ages) else np.nan,
        times=times,
        ages=ages,
    )


def _path(subject: Subject, steps: int, seed: int | None, stateless: bool) -> Path:
    link, policy = subject.problem.link, subject.policy
    is_network = calling.is_model(policy) or calling.is_module(policy)
    if (is_network or isinstance(policy, DataPolicy)) and subject.fixed:
        waits, memory = subject.fixed
        return link.roll_out(waits, steps, seed, memory, stateless=True)
    if is_network or subject.stack.changers:
        own = calling.private_copy(policy) if is_network else policy
        return roll_out(subject, own, steps, seed, links=1)[0]
    caller = calling.StepCaller(policy, (1,), "batch" if stateless else "batch of one")
    return link.roll_out(subject.as_waits(caller), steps, seed, subject.memory, stateless)


def _ratio(penalties: Array, durations: Array) -> tuple[float, float]:
    """The ratio of the sums, and the half-width of its interval."""
    if not durations.any():
        return np.nan, np.inf
    ratio = float(penalties.sum() / durations.sum())
    if len(penalties) < _BATCHES:
        return ratio, np.inf
    residuals = [batch.sum() for batch in np.array_split(penalties - ratio * durations, _BATCHES)]
    spread = np.std(residuals, ddof=1) * np.sqrt(_BATCHES) / durations.sum()
    return ratio, float(special.stdtrit(_BATCHES - 1, 0.975) * spread)
