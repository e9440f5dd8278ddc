"""Choosing the environment that a policy is scored on: the given one, its own, or a bare one."""

from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym

from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import EnvConfig
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.scoring import calling, copying, diagnostics
from aoi_gym.scoring.waiting_links import link_of
from aoi_gym.scoring.wrappers import Wrappers, has_units, is_part_of, training_wrappers

_EXAMPLE_STATES = 200


@dataclass
class WrapperChoice:
    """The wrappers that were chosen, and those that were not.

    Attributes:
        wrappers: The wrappers that the policy acts through, or None for the bare environment.
        ignored: Wrappers that were given but are not used. A warning is due if they matter.
        notes: Warnings about the choice.
    """

    wrappers: Wrappers | None = None
    ignored: Wrappers | None = None
    notes: list[str] = field(default_factory=list)


def choose_wrappers(
    policy: Any, given: Wrappers | None, problem: BaseProblem, through_wrappers: bool | None
) -> WrapperChoice:
    """Apply the meaning of `through_wrappers` that `evaluate` documents."""
    action_space = getattr(getattr(policy, "__self__", policy), "action_space", None)
    if hasattr(action_space, "aoi_request_cost"):
        raise InputError(
            "this model decides for one source at a time, since it was trained on a "
            "PerSourceVecEnv; score that environment's `policy(model)` instead"
        )
    if through_wrappers is False or (isinstance(policy, StoredPolicy) and not through_wrappers):
        return WrapperChoice()
    if through_wrappers or calling.is_network(policy):
        choice = _for_model(policy, given, problem, through_wrappers)
        if choice.wrappers:
            choice.notes += _use_units_of(policy, choice.wrappers)
    elif given and _may_matter(given):
        return WrapperChoice(ignored=given)
    else:
        choice = WrapperChoice(given)
    # Layers that pass everything through are skipped, unless the policy itself looks at them.
    used = choice.wrappers
    if used and not used.names and not copying.refers_to(policy, used.layers.all):
        choice.wrappers = None
    return choice


def _may_matter(wrappers: Wrappers) -> bool:
    try:
        return bool(wrappers.names)
    except InputError:  # They are in other processes, and cannot be copied.
        return True


def _for_model(
    policy: Any, given: Wrappers | None, problem: BaseProblem, through_wrappers: bool | None
) -> WrapperChoice:
    """Prefer the wrappers that a model was trained behind, if the given ones add nothing."""
    notes = []
    training = None if through_wrappers and given else training_wrappers(policy, problem)
    if training and not training.layers.reaches_base:
        notes.append(
            f"the model was trained on a {type(training.layers.innermost).__name__}, and is scored "
            "as if that showed the problem as it is; if not, give a function of raw observations"
        )
    elif training and training.names:
        if given is None or is_part_of(given, training):
            return WrapperChoice(training)
        if not set(training.names) <= set(given.names):
            states = problem.evaluator.example_observations(_EXAMPLE_STATES, given.config.memory)
            if not diagnostics.changes_anything(given, states):
                return WrapperChoice(training, ignored=given)
    if given and given.has_blank_normaliser:
        notes.append(
            "the environment's normaliser has seen next to nothing; load the one from training"
        )
    return WrapperChoice(given, notes=notes)


def _use_units_of(model: Any, wrappers: Wrappers) -> list[str]:
    """Give `Scaled` and `ScaledVecEnv` the units that were saved with a model's spaces."""
    spaces = (getattr(model, f"{name}_space", None) for name in ("observation", "action"))
    units = next(filter(None, (getattr(space, "aoi_units", None) for space in spaces)), None)
    scaled = [layer for layer in wrappers.layers.chain if has_units(layer)]
    if not units or all(layer.units == units for layer in scaled):
        return []
    wrappers.units = units
    return [
        "this environment measured other units than the model was trained in, so the model was "
        f"scored in its own; to run it, pass units=model to {type(scaled[0]).__name__}"
    ]


def bare_wrappers(
    policy: Any, problem: BaseProblem, config: EnvConfig, given: Wrappers | None
) -> Wrappers:
    """Return the bare environment, with the keywords that a stored policy or a model needs."""
    if isinstance(policy, StoredPolicy):
        config = replace(config, memory=problem.evaluator.required_memory(policy))
    elif calling.is_model(policy):
        config = _config_of_model(policy, problem) or config
    # The time limit matters to a recurrent model, whose state is reset with each episode.
    return Wrappers.bare(problem, config, given.episode_steps if given else None)


def _config_of_model(model: Any, problem: BaseProblem) -> EnvConfig | None:
    """Return the keywords that give an environment the model's own spaces, if it has any."""
    observations = getattr(model, "observation_space", None)
    if not isinstance(observations, gym.spaces.Box) or len(observations.shape) != 1:
        return None
    usual = problem.dynamics.env_config()
    usual_space: Any = problem.dynamics.spaces(usual)[0]
    older_delays = max(observations.shape[0] - usual_space.shape[0], 0) if link_of(problem) else 0
    return problem.dynamics.env_config(
        memory=usual.memory + older_delays,
        tight_bounds=bool((observations.low > 0).any()),
        priorities=isinstance(getattr(model, "action_space", None), gym.spaces.Box),
    )
