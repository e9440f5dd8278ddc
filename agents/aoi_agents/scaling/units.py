"""How a problem's scaling is selected, measured, and carried from one environment to another.

An environment's *units* are its scaling's fields as JSON text. They are attached to its two spaces
as the attribute `aoi_units`. Stable-Baselines3 saves the spaces with a model, so the units travel
with it, and `aoi_gym.evaluate` reads them there.
"""

import copy
import json
import zlib
from typing import Any, Self

from gymnasium.spaces import Space

from aoi_agents.families import describe_problem
from aoi_agents.presets import released_values
from aoi_agents.scaling.bandit import BanditScaling
from aoi_agents.scaling.base import Scaling
from aoi_agents.scaling.markov import MarkovScaling
from aoi_agents.scaling.scheduling import SchedulingScaling
from aoi_agents.scaling.stateful import BatteryScaling, LossyScaling, StatefulScaling
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import Json, check_integer, check_number, short_repr

SCALINGS: dict[str, type[Scaling]] = {
    scaling.family: scaling
    for scaling in (
        BanditScaling,
        BatteryScaling,
        LossyScaling,
        StatefulScaling,
        SchedulingScaling,
        MarkovScaling,
    )
}

_UNITS_ATTRIBUTE = "aoi_units"
_VERSION_1_FIELDS = {"reach": "longest_wait", "rest": "zero_action"}


def scaling_class(env: TrainingEnv) -> type[Scaling]:
    """Return the scaling of the narrowest family that the problem belongs to."""
    for family in env.families:
        if family in SCALINGS:
            return SCALINGS[family]
    raise InputError(
        f"Scaled and ScaledVecEnv have no scaling for {describe_problem(env.families)}; train on "
        "the plain environment, for example with Stable-Baselines3's VecNormalize"
    )


def measure_scaling(env: TrainingEnv, batch: Batch, budget: int, settings: Json) -> Scaling:
    """Measure a scaling on a small share of the budget. Missing settings take their defaults."""
    scaling = scaling_class(env)
    settings = released_values(*scaling.released) | settings
    share = check_number("measuring_share", settings["measuring_share"], above=0, at_most=0.5)
    steps = min(int(share * budget), check_integer("measuring_steps", settings["measuring_steps"]))
    return scaling.measure(env, batch, steps, settings)


def restore_scaling(env: TrainingEnv, fields: Json) -> Scaling:
    """Rebuild a scaling from the fields that a checkpoint of any release holds."""
    renamed = {_VERSION_1_FIELDS.get(name, name): value for name, value in fields.items()}
    return scaling_class(env).from_fields(renamed)


def units_of(source: Any) -> str:
    """Return the units of a scaled environment or of a model, or the units themselves."""
    if isinstance(source, str):
        return source
    # A wrapper such as a frame stack replaces one space, but seldom both.
    for name in ("observation_space", "action_space"):
        if units := getattr(getattr(source, name, None), _UNITS_ATTRIBUTE, None):
            return units
    raise InputError(
        f"{short_repr(source)} has no units; pass a scaled environment, its `units`, or a model "
        "that was trained on one. For a model saved by release 0.2 or earlier, build the "
        "environment with the same arguments as for training, which gives the same units"
    )


def describe_shape(env: TrainingEnv) -> str:
    """Describe what two problems must have in common to share units."""
    known = [f"{key}={env.known[key]}" for key in ("channels", "max_age") if key in env.known]
    if "structures" in env.known:
        tables = [(each.states.tolist(), each.actions) for each in dict.fromkeys(env.structures)]
        listing = repr((tables, env.state_space.kinds.tolist())).encode()
        known.append(f"states and actions with the checksum {zlib.crc32(listing):08x}")
    return ", ".join([env.kind, f"observations of shape {env.observation_space.shape}", *known])


def read_units(source: Any, shape: str) -> Scaling:
    """Rebuild the scaling of `units_of(source)`, for a problem with this `describe_shape`."""
    units = units_of(source)
    try:
        stored = json.loads(units)
        scaling = SCALINGS[stored["family"]].from_fields(stored["fields"])
        stored_shape = stored["shape"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{short_repr(units)} is not the `units` of a scaled environment"
        ) from None
    if stored_shape != shape:
        raise InputError(
            f"these units were measured on another kind of problem ({stored_shape}) than this one "
            f"({shape}); leave them out to measure new ones"
        )
    return scaling


class HasUnits:
    """The part of `Scaled` and `ScaledVecEnv` that gives out their units, and replaces them."""

    observation_space: Space[Any]
    action_space: Space[Any]
    _scaling: Scaling
    _problem_shape: str

    @property
    def units(self) -> str:
        """The measured units as JSON text, which can be stored, passed as `units=`, or assigned."""
        return units_of(self)

    @units.setter
    def units(self, source: Any) -> None:
        scaling = read_units(source, self._problem_shape)
        if vars(scaling).get("priorities") != vars(self._scaling).get("priorities"):
            raise InputError("these units differ in `priorities`; pass them to the constructor")
        self._use_scaling(scaling, copy.copy(self.observation_space), copy.copy(self.action_space))

    def with_units(self, source: Any) -> Self:
        """Make a shallow copy that uses other units.

        Args:
            source: A scaled environment, its `units`, or a model that was trained on one.

        Returns:
            The copy, which shares the simulation with this environment.

        Raises:
            InputError: If `source` has no units, or they are for another kind of problem.
        """
        other = copy.copy(self)
        other.units = source
        return other

    def _use_scaling(
        self, scaling: Scaling, observation_space: Space[Any], action_space: Space[Any]
    ) -> None:
        fields = scaling.to_fields()
        stored = {"family": scaling.family, "shape": self._problem_shape, "fields": fields}
        units = json.dumps(stored, sort_keys=True, default=lambda array: array.tolist())
        for space in (observation_space, action_space):
            setattr(space, _UNITS_ATTRIBUTE, units)
        self._scaling = scaling
        self.observation_space, self.action_space = observation_space, action_space
