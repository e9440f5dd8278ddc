"""One run of a policy: the penalties that it really meets, and the path of its age."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.problems.resolving import ProblemLike
from aoi_gym.scoring import calling, notes, rollout
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.convention import AMBIGUOUS, decides_differently_alone, declared_convention
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.waiting_links import link_of
from aoi_gym.scoring.wrapped_policy import WrappedPolicy
from aoi_gym.scoring.wrappers import Wrappers

_MAX_VALUES = 4 * 10**8  # This limits the values in all the observations.
_BATCHES = 30
_CHECKED_STEPS = 40_000  # Wrappers that are left out are tried on at most this many.


@dataclass(frozen=True)
class Simulation:
    """What one run of `simulate` measured.

    Attributes:
        average_penalty: The sum of the run's penalties, divided by its duration.
        confidence_interval: The 95% interval of that, from the means of 30 batches. It is too
            narrow under heavy-tailed delays.
        mean_interval: The mean time between two sends, or 1 for the slot of a scheduling problem.
        peak_age: The mean age just before a delivery. It is NaN if there are Markov sources.
        times: For one source, the times of the corners of the age's sawtooth. For several, the
            time of each slot.
        ages: The age at each of those times. With several sources it has a column for each, which
            is NaN for a Markov source that has no component named "age".

    Example:
        >>> run = aoi_gym.simulate(aoi_gym.Problem("constant:value=2"), lambda delays: 1.0, 100)
        >>> run.times[:4].tolist(), run.ages[:4].tolist()
        ([0.0, 3.0, 3.0, 6.0], [2.0, 5.0, 2.0, 5.0])
    """

    average_penalty: float
    confidence_interval: tuple[float, float]
    mean_interval: float
    peak_age: float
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
    batched: bool | None = None,
) -> Simulation:
    """Run any causal policy once, and add up the penalties that it meets.

    Policies and wrappers are taken as `evaluate` takes them, except for a function. That is not
    copied, and is called once a step, in order, with the shape (1, n), so it may keep state.

    Args:
        problem: A `Problem`, a `Scheduling`, a task's name or an environment.
        policy: A function, a torch module, or a model with a `predict` method.
        steps: The number of decisions.
        seed: The seed of the run.
        memory: How many delays an observation holds, if the policy acts through no wrappers.
        stateless: A promise that a function keeps no state. On the paper's link, it is then asked
            for all the waits in one quick call.
        through_wrappers: As for `evaluate`.
        batched: With False, a function gets the shape (n,). By default it gets that only if it
            fails on (1, n).

    Returns:
        The run's averages, and the path of its age.

    Raises:
        InputError: If the policy cannot be called, or the observations would not fit in memory.

    Example:
        >>> run = aoi_gym.simulate(aoi_gym.Problem("constant:value=2"), lambda delays: 1.0, 100)
        >>> run.average_penalty, run.peak_age
        (3.5, 5.0)
    """
    steps = check_integer("steps", steps, at_most=10**8)
    wrapped = WrappedPolicy.of(problem, policy, through_wrappers, batched=batched)
    if memory is not None and not wrapped.is_wrapped:
        _set_memory(wrapped, memory)
    if steps * wrapped.width > _MAX_VALUES:
        raise InputError(
            f"with {wrapped.width:,} values an observation, steps is at most "
            f"{_MAX_VALUES // wrapped.width:,}"
        )
    if wrapped.is_stored or calling.is_network(policy):
        path = _run_network(wrapped, steps, seed)
    else:
        path = _run_function(wrapped, steps, seed, stateless)

    average, margin = _ratio(path.info["penalty"], path.info["elapsed"])
    wrapped.finish_checks(path.observations[:_CHECKED_STEPS])
    shares = np.broadcast_to(1 / len(path.decisions), len(path.decisions))
    taken = OccupancyMeasure(path.observations[:-1], path.decisions, shares)
    wrapped.warn(notes.about_max_age(wrapped.problem, taken, average))
    times, ages, peak_age = wrapped.problem.dynamics.age_path(path)
    return Simulation(
        average_penalty=average,
        confidence_interval=(average - margin, average + margin),
        mean_interval=float(path.info["interval"].mean()),
        peak_age=peak_age,
        times=times,
        ages=ages,
    )


def _set_memory(wrapped: WrappedPolicy, memory: int) -> None:
    """Change the bare environment's memory, which here may be shorter than a link's state."""
    problem, bare = wrapped.problem, wrapped.setup.wrappers
    if link_of(problem) is None:
        problem.dynamics.env_config(memory)  # This refuses any memory but 1.
    config = replace(bare.config, memory=check_integer("memory", memory))
    wrappers = Wrappers.bare(problem, config, bare.episode_steps)
    wrapped.setup = replace(wrapped.setup, wrappers=wrappers)


def _run_network(wrapped: WrappedPolicy, steps: int, seed: int | None) -> Trajectory:
    """Run a model, a module or a stored policy, if possible as a quick decision rule."""
    dynamics, path = wrapped.problem.dynamics, None
    with seeded_global_generators(seed):
        if wrapped.has_quick_rule:
            path = wrapped.use_rule(
                lambda rule: dynamics.roll_out(rule, steps, seed, wrapped.memory, stateless=True)
            )
        return path or rollout.trajectories(wrapped.setup, wrapped.convention, 1, 0, steps)[0]


def _run_function(
    wrapped: WrappedPolicy, steps: int, seed: int | None, stateless: bool
) -> Trajectory:
    """Run the user's function itself, and call it for nothing but the steps of the run."""
    setup, problem = wrapped.setup, wrapped.problem
    if wrapped.batched is None and decides_differently_alone(setup):
        wrapped.warn([AMBIGUOUS])
    convention = declared_convention(setup, wrapped.batched)
    convention = replace(
        convention, forms=sorted(convention.forms, key=lambda form: form.rows != 1)
    )
    if wrapped.is_wrapped:
        # A function that looks at its environment must be copied along with it.
        setup = replace(setup, can_copy=setup.can_copy and setup.reads_env)
        with seeded_global_generators(seed):
            return rollout.trajectories(setup, convention, 1, 0, steps)[0]
    in_batches = stateless and wrapped.convention.takes_batches
    rule = problem.evaluator.as_decision_rule(convention.caller(setup, setup.policy, in_batches))
    return problem.dynamics.roll_out(rule, steps, seed, setup.wrappers.config.memory, stateless)


def _ratio(penalties: Array, durations: Array) -> tuple[float, float]:
    """Return the ratio of the sums, and the half-width of its confidence interval."""
    if not durations.any():
        return np.nan, np.inf
    ratio = float(penalties.sum() / durations.sum())
    if len(penalties) < _BATCHES:
        return ratio, np.inf
    residuals = [batch.sum() for batch in np.array_split(penalties - ratio * durations, _BATCHES)]
    standard_error = np.std(residuals, ddof=1) * np.sqrt(_BATCHES) / durations.sum()
    return ratio, float(special.stdtrit(_BATCHES - 1, 0.975) * standard_error)
