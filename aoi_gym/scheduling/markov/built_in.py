"""Makes tables from the keywords of a built-in model, or from a plain source."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_integer, check_non_negative, check_number, look_up
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.interfaces.problem import is_built_in
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.numeric import NumericPenalty
from aoi_gym.scheduling.markov.building import SUM_TOLERANCE
from aoi_gym.scheduling.markov.exploring import Step, explore
from aoi_gym.scheduling.markov.models import MODELS, Slot
from aoi_gym.scheduling.markov.source import MarkovSource, source_from_tables
from aoi_gym.scheduling.markov.tables import SourceTables
from aoi_gym.scheduling.plain import source as plain

_SHARED_DEFAULTS = {"penalty": "linear", "weight": 1.0, "cost": 0.0}
_OMITTED_FROM_SPECS = {"penalty": {"name": "linear"}, "weight": 1.0, "cost": 0.0, "loss": 0.0}


def _probabilities(name: str, values: Any) -> Any:
    array = check_non_negative(name, values)
    if array.max() > 1:
        raise InputError(f"{name} must be probabilities, but one is {array.max():g}")
    return array.tolist()


_PROBABILITY = partial(check_number, at_least=0, at_most=1)
_FACTOR = partial(check_number, at_least=0, at_most=plain.MAX_FACTOR)
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(["arrival", "loss", "harvest", "decay", "change", "move"], _PROBABILITY),
    "losses": _probabilities,
    "transitions": _probabilities,
    "battery": check_integer,
    "max_retries": partial(check_integer, at_least=0),
    "values": partial(check_integer, at_least=2),
    "penalty": lambda _, spec: plain.checked_penalty(spec),
    "weight": _FACTOR,
    "cost": _FACTOR,
}


def model_keywords(name: str) -> Json:
    """Return the keywords of a built-in model with their defaults, or None where there is none."""
    step = look_up("model", name, MODELS).step
    _state, _action, _slot, *parameters = inspect.signature(step).parameters.values()
    own = {p.name: None if p.default is p.empty else p.default for p in parameters}
    return own | _SHARED_DEFAULTS


def built_in_source(keywords: Mapping[str, Any], max_age: int | None) -> MarkovSource:
    """Make the source that a mapping with the key "model" describes."""
    name, checked = keywords["model"], _checked_keywords(keywords)
    if max_age is None:
        raise InputError(f"the model {name} needs the problem's max_age, at which its ages stop")
    model, penalty = MODELS[name], checked["penalty"]
    rate = _rate_function(penalty)
    slot = Slot(lambda age: checked["weight"] * rate(age), checked["cost"], max_age)
    own = {key: value for key, value in checked.items() if key not in _SHARED_DEFAULTS}
    step = partial(model.step, slot=slot, **own)
    source = source_from_tables(_explore(step, [(model.start, 1.0)], model.actions, model.names))
    # No file can name a penalty that is Python code, so such a source is saved as its tables.
    if is_built_in(penalty) and not isinstance(penalty, NumericPenalty):
        spec = {"model": name} | checked | {"penalty": penalty.spec}
        source.keywords = {k: v for k, v in spec.items() if v != _OMITTED_FROM_SPECS.get(k)}
        source.max_age = max_age
    return source


def _checked_keywords(keywords: Mapping[str, Any]) -> Json:
    name = keywords["model"]
    defaults = model_keywords(name)
    for key in keywords:
        if key not in (*defaults, "model"):
            raise unknown_name_error(f"key of the model {name},", key, [*defaults, "count"])
    checked = {}
    for key, default in defaults.items():
        if key not in keywords and default is None:
            raise InputError(f"the model {name} needs the key {key!r}")
        checked[key] = _CHECKS[key](key, keywords.get(key, default))
    if "transitions" in checked:
        losses, transitions = np.array(checked["losses"]), np.array(checked["transitions"])
        if losses.ndim != 1 or transitions.shape != (len(losses), len(losses)):
            raise InputError("transitions must be a square matrix, with a row for each of losses")
        for channel, total in enumerate(transitions.sum(axis=1)):
            if abs(total - 1) > SUM_TOLERANCE:
                raise InputError(f"row {channel} of transitions sums to {total:.10g}, not to 1")
    return checked


def plain_tables(source: plain.Source, penalty: Penalty, max_age: int) -> SourceTables:
    """Tabulate a plain source. Its state has a `ready` flag only if it is not always ready."""
    step = partial(plain.step, source, _rate_function(penalty), max_age)
    if source.arrival < 1:
        starts = [((1, True), source.arrival), ((1, False), 1 - source.arrival)]
        return _explore(step, starts, 2, ("age", "ready"))

    def always_ready(age: int, action: int) -> Iterator[tuple[float, int, float]]:
        for probability, (new_age, _), slot_penalty in step((age, True), action):
            yield probability, new_age, slot_penalty

    return _explore(always_ready, [(1, 1.0)], 2, ("age",))


def _rate_function(penalty: Penalty) -> Callable[[int], float]:
    """Return a penalty's g as a quick function of one whole age."""

    @cache
    def rate(age: int) -> float:
        with np.errstate(all="ignore"):  # An overflow is refused later, with its state.
            return float(penalty.rate(np.array([float(age)]))[0])

    return rate


def _explore(
    step: Step, starts: list[tuple[Any, float]], actions: int, names: tuple[str, ...]
) -> SourceTables:
    """Explore a built-in `step` function, with errors that advise a change of its keywords.

    The last clause of an error from `explore` tells users how to change their own function.
    """
    try:
        return explore(step, starts, actions, names, may_draw=False)
    except InputError as error:
        cause, _, _ = str(error).rpartition("; ")
        if "limit" in cause:
            raise InputError(f"{cause}; lower max_age, or the keyword that limits it") from None
        if "finite" in str(error):
            raise InputError(f"{cause}; lower max_age") from None
        raise
