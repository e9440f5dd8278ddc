"""The settings that `tune` may try, and how it chooses the next ones.

Optuna's TPE sampler does the choosing, and aims for the smallest gap to the optimum. Where a
setting has a list of choices, Optuna is given each choice as JSON text, because it does not accept
a choice that is itself a list.
"""

import json
import math
import random
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from aoi_gym import InputError
from aoi_gym.agent_api import Json, short_repr
from aoi_training.run.settings import setting_value, split_outside_brackets

_RANDOM_TRIALS = 6  # The sampler draws this many trials at random before it models their gaps.
_MIN_GAP, _MAX_GAP = 1e-6, 1e6  # The sampler sees the logarithm of a gap clipped to this range.


class SearchSpace:
    """A range or a list of choices for each of some settings.

    Args:
        space: For each setting, "LOW:HIGH", "LOW:HIGH:log", "A,B,C" or a list of choices.

    Raises:
        InputError: If a range cannot be read, or Optuna is not installed.
    """

    def __init__(self, space: Mapping[str, Any]) -> None:
        try:
            import optuna
        except ImportError:
            raise InputError("tune is an extra; add it with pip install optuna") from None
        self._optuna = optuna
        self._distributions: Json = {}
        for key, given in space.items():
            try:
                self._distributions[key] = self._distribution(given)
            except (TypeError, ValueError) as error:
                raise InputError(f"cannot search {key} over {short_repr(given)}: {error}") from None

    def __contains__(self, settings: Json) -> bool:
        """Return whether some settings are a point of this space."""
        if settings.keys() != self._distributions.keys():
            return False
        for key, value in settings.items():
            distribution = self._distributions[key]
            if hasattr(distribution, "choices"):
                is_inside = json.dumps(value) in distribution.choices
            else:
                is_number = isinstance(value, int | float)
                is_inside = is_number and distribution.low <= value <= distribution.high
            if not is_inside:
                return False
        return True

    def suggest(self, history: Sequence[tuple[Json, float]]) -> Json:
        """Choose the next settings to try, given the settings and the gap of each trial so far.

        The choice depends on nothing else, so a resumed search goes on just as it would have. No
        point of a finite space is chosen twice until all have been tried.
        """
        study = self._new_study(seed=len(history))
        tried = []
        for settings, gap in history:
            point = {
                key: json.dumps(settings[key])
                if hasattr(distribution, "choices")
                else settings[key]
                for key, distribution in self._distributions.items()
            }
            tried.append(point)
            objective = math.log(min(max(gap, _MIN_GAP), _MAX_GAP))
            study.add_trial(
                self._optuna.trial.create_trial(
                    params=point, distributions=self._distributions, value=objective
                )
            )
        point = study.ask(self._distributions).params
        if point in tried:
            point = self._untried_point(tried) or point
        return {key: self._setting(key, value) for key, value in point.items()}

    def _untried_point(self, tried: list[Json]) -> Json | None:
        """Return a random point that has not been tried, if the space is finite and has one."""
        axes: dict[str, Sequence[Any]] = {}
        for key, distribution in self._distributions.items():
            if hasattr(distribution, "choices"):
                axes[key] = distribution.choices
            elif isinstance(distribution.low, int):
                axes[key] = range(distribution.low, distribution.high + 1)
            elif distribution.low == distribution.high:
                axes[key] = [distribution.low]
            else:
                return None
        # Number the points, and count up from a random one. The space may be too large to list.
        start = random.Random(len(tried)).randrange(math.prod(map(len, axes.values())))
        for number in range(start, start + len(tried) + 1):
            point = {}
            for key, values in axes.items():
                number, position = divmod(number, len(values))
                point[key] = values[position]
            if point not in tried:
                return point
        return None

    def _setting(self, key: str, value: Any) -> Any:
        """Convert one of Optuna's values to a setting, rounding a float to make it easy to type."""
        distribution = self._distributions[key]
        if hasattr(distribution, "choices"):
            return json.loads(value)
        if isinstance(value, float):
            return min(max(float(f"{value:.4g}"), distribution.low), distribution.high)
        return value

    def _new_study(self, seed: int) -> Any:
        """Create an Optuna study, without the line that Optuna would log about it."""
        logging = self._optuna.logging
        verbosity = logging.get_verbosity()
        logging.set_verbosity(logging.WARNING)
        sampler = self._optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS)
        study = self._optuna.create_study(sampler=sampler)
        logging.set_verbosity(verbosity)
        return study

    def _distribution(self, given: str | Iterable[Any]) -> Any:
        """Convert one setting's range or choices to an Optuna distribution."""
        kinds = self._optuna.distributions
        if isinstance(given, str):
            parts = split_outside_brackets(given, ":")
            if len(parts) > 1:
                low, high, *scale = map(setting_value, parts)
                are_numbers = {type(low), type(high)} <= {int, float}
                if scale not in ([], ["log"]) or not are_numbers or not math.isfinite(high - low):
                    raise ValueError("write LOW:HIGH, LOW:HIGH:log or A,B,C")
                is_whole = type(low) is type(high) is int
                kind = kinds.IntDistribution if is_whole else kinds.FloatDistribution
                return kind(low, high, log=bool(scale))
            given = [setting_value(text) for text in split_outside_brackets(given, ",") if text]
        return kinds.CategoricalDistribution(list(dict.fromkeys(map(json.dumps, given))))
