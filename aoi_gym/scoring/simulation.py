"""One rollout's own penalties, and the path of its age."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.problems.resolving import ProblemLike
from aoi_gym.scoring import calling, rollout
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.models import model_of
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.wrapped_policy import WrappedPolicy
from aoi_gym.waiting.links.link import Link

_MOST_VALUES = 4 * 10**8  # in all the observations
_BATCHES = 30


@dataclass(frozen=True)
class Simulation:
    """What one rollout measured.

    For one source, `times` and `ages` are the corners of the age's sawtooth. For several, `ages`
    has a row for each slot and a column for each source.
    """

    average_penalty: float
    confidence_interval: tuple[float, float]  #: 95%, by batch means; too narrow under heavy tails
    mean_interval: float
    peak_age: float  #: the mean age just before a delivery
    times: Array = field(repr=False)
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
    """Runs any causal policy once. Policies and wrappers are taken as `evaluate` takes them.

    A function is called once a step, in order, with shape (1, columns), so it may keep state.
    `stateless=True` promises that it does not, which lets the paper's link ask for all the waits
    in one quick call.
    """
    steps = check_integer("steps", steps, at_most=10**8)
    wrapped = WrappedPolicy.of(problem, policy, through_wrappers)
    model = model_of(wrapped.problem)
    if memory is not None and not wrapped.wrappers:
        memory = (
            check_integer("memory", memory)
            if isinstance(model, Link)
            else model.env_config(memory).memory
        )
        wrapped = replace(wrapped, view=replace(wrapped.view, memory=memory))
    width = wrapped.width
    if steps * width > _MOST_VALUES:
        raise InputError(
            f"with {width:,} values an observation, steps is at most {_MOST_VALUES // width:,}"
        )
    path = _path(wrapped, steps, seed, stateless)
    average, margin = _ratio(path.info["penalty"], path.info["elapsed"])
    times, ages, peak_age = model.age_path(path)
    return Simulation(
        average_penalty=average,
        confidence_interval=(average - margin, average + margin),
        mean_interval=float(path.info["interval"].mean()),
        peak_age=peak_age,
        times=times,
        ages=ages,
    )


def _path(wrapped: WrappedPolicy, steps: int, seed: int | None, stateless: bool) -> Trajectory:
    model, policy = model_of(wrapped.problem), wrapped.policy
    is_network = calling.is_model(policy) or calling.is_module(policy)
    if is_network or isinstance(policy, StoredPolicy) or wrapped.wrappers:
        with seeded_global_generators(seed):
            if (is_network or wrapped.is_data) and wrapped.fixed:
                fixed, memory = wrapped.fixed
                return model.roll_out(fixed, steps, seed, memory, stateless=True)
            # A function is called only for the steps themselves, since it may keep state.
            own = wrapped.acting_part if is_network else policy
            return rollout.through_wrappers(
                wrapped, own, rollout.replicas_of(wrapped, 1), 0, steps
            )[0]
    caller = calling.StepCaller(
        policy, wrapped.action_shapes, "batch" if stateless else "batch of one"
    )
    return model.roll_out(
        model.as_decision_rule(caller), steps, seed, wrapped.view.memory, stateless
    )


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
