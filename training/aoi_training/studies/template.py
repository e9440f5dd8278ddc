"""A problem as the user wrote it, in which a study replaces one value at a time.

The template holds the constructor's arguments and not a finished problem, for three reasons. The
defaults of `max_age` and `max_wait` must be chosen again at each value. `sources.0` must mean the
first entry as it was written, whatever its count. And the arguments need only be complete and valid
once the varied key has its value.

A *key* names what is varied, as "delay.sigma" does. A *spec* describes a delay or a penalty by a
name and parameters, as "lognormal:sigma=1.5" does.
"""

import difflib
import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from aoi_gym import InputError, Problem, Scheduling, Source, from_distribution
from aoi_gym.agent_api import (
    BaseProblem,
    Json,
    check_integer,
    look_up,
    model_keywords,
    resolve_problem,
    short_repr,
)
from aoi_gym.experiment_api import (
    DELAYS,
    PENALTIES,
    ProblemLike,
    from_spec,
    is_built_in,
    is_problem_file,
    read_keywords,
    specs,
)
from aoi_training.studies.max_age import with_room_for_references

Location = tuple[str | int, ...]
"""The keys and positions that lead to one value within the arguments."""

_SPEC_BUILDERS: Json = {"delay": DELAYS, "feedback": DELAYS, "penalty": PENALTIES}
_SCIPY_PARAMETERS = ("loc", "scale", "eta", "cap")
_OWN_SOURCE = "source"  # An entry keeps a user's own `MarkovSource` under this key.
_MAX_COUNT = 10**6  # `Scheduling` has a lower limit, but the list is made before it is checked.
_MAX_LISTED_ITEMS = 12  # The items of a longer list, such as a table of delays, have no keys.


@dataclass(frozen=True)
class ProblemTemplate:
    """The arguments of a `Problem` or a `Scheduling`.

    Attributes:
        arguments: The keywords of the constructor, as they were given.
    """

    arguments: Json

    @classmethod
    def of(cls, problem: "ProblemLike | Self") -> Self:
        """Return the template of a problem, a task or an environment, or read that of a file."""
        if isinstance(problem, cls):
            return problem
        given: Any = problem
        if not is_problem_file(given):
            return cls(resolve_problem(given).arguments)
        arguments = read_keywords(given)
        model = Scheduling if "sources" in arguments else Problem
        if model.key not in arguments or not arguments.keys() <= set(model.keywords()):
            from_spec(str(given), arguments)  # This raises the usual error.
        return cls(arguments)

    def require_key(self, key: str) -> None:
        """Raise an `InputError` that lists this problem's keys, unless `key` is one of them."""
        if key in self._paths:
            return
        listed = [name for name in self._paths if not name.startswith("sources.")]
        if "sources" in self.arguments:
            last = len(self._editable["sources"]) - 1
            listed.append(f"sources.I.KEY for one entry of the list (I from 0 to {last})")
        nearest = difflib.get_close_matches(key, [*listed, "steps"], n=1)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise InputError(
            f"unknown key {short_repr(key)} to vary; {hint}this problem has {', '.join(listed)}; "
            "there are also steps, and agent.KEY for a setting of the agents"
        )

    def build(self, key: str | None = None, value: Any = None) -> BaseProblem:
        """Make the problem, with a value for one key if that is given.

        Raises:
            InputError: If the problem is ill-posed.
        """
        arguments = self._editable
        for path in self._paths[key] if key else []:
            arguments = _replaced(arguments, path, value)
        if "sources" not in arguments:
            return Problem(**arguments)
        sources = [source for entry in arguments["sources"] for source in _sources_of(entry)]
        others: Json = {key: value for key, value in arguments.items() if key != "sources"}
        return with_room_for_references(Scheduling(sources, **others))

    @cached_property
    def _editable(self) -> Json:
        """The arguments, with each entry of the sources as a dictionary."""
        if "sources" not in self.arguments:
            return self.arguments
        entries = self.arguments["sources"]
        if not isinstance(entries, list | tuple) or not entries:
            Scheduling(entries)  # This raises the usual error.
        return self.arguments | {"sources": [_as_dictionary(entry) for entry in entries]}

    @cached_property
    def _paths(self) -> dict[str, list[Location]]:
        """For each key, the places that it changes."""
        arguments, paths = self._editable, defaultdict(list)
        if "sources" not in arguments:
            for path in _paths_in(arguments, Problem.keywords()):
                paths[_key_of(path)].append(path)
            return dict(paths)
        paths.update(channels=[("channels",)], max_age=[("max_age",)])
        for position, entry in enumerate(arguments["sources"]):
            for path in _paths_in(entry, [*_keywords_of(entry), "count"]):
                whole_path = ("sources", position, *path)
                paths[_key_of(path)].append(whole_path)
                paths[_key_of(whole_path)].append(whole_path)
        return dict(paths)


def _key_of(path: Location) -> str:
    return ".".join(map(str, path))


def _as_dictionary(entry: Any) -> Json:
    """Return an entry of the list of sources as a dictionary of its keywords."""
    if isinstance(entry, Mapping):
        return dict(entry)
    if isinstance(entry, Source):
        return dict(vars(entry))
    return dict(getattr(entry, "keywords", None) or {_OWN_SOURCE: entry})


def _sources_of(entry: Json) -> list[Any]:
    """Undo `_as_dictionary`. A user's own source has no keyword `count`, so it is repeated."""
    if _OWN_SOURCE not in entry:
        return [entry]
    return [entry[_OWN_SOURCE]] * check_integer("count", entry.get("count", 1), at_most=_MAX_COUNT)


def _keywords_of(entry: Json) -> list[str]:
    """List the keywords that a source takes. One that is given by its own tables takes none."""
    if entry.keys() & {_OWN_SOURCE, "same_as"} or entry.get("model") == "tables":
        return []
    if "model" in entry:
        return list(model_keywords(entry["model"]))
    return list(inspect.signature(Source).parameters)


def _paths_in(given: Json, keywords: list[str]) -> Iterator[Location]:
    """Yield the path of each keyword, of each parameter of a spec, and of each number in a list."""
    for keyword in keywords:
        yield (keyword,)
        value = given.get(keyword)
        if keyword in _SPEC_BUILDERS and (spec := _as_spec(value)):
            parameters = _parameters_of(keyword, spec)
            yield from ((keyword, *path) for path in _paths_in(spec, parameters))
        elif isinstance(value, list | tuple) and len(value) <= _MAX_LISTED_ITEMS:
            numbers = (at for at, item in enumerate(value) if isinstance(item, int | float))
            yield from ((keyword, position) for position in numbers)


def _as_spec(part: Any) -> Json | None:
    """Return a delay or a penalty as a dictionary, or None if it is a number or the user's code."""
    if hasattr(part, "ppf"):
        part = from_distribution(part)
    if hasattr(part, "spec"):
        # A subclass may inherit a spec, which would build the class without the user's changes.
        return part.spec if is_built_in(part) and part.spec["name"] != specs.PYTHON else None
    if not isinstance(part, str | Mapping):
        return None
    name, parameters = specs.parse(part)
    return {"name": name, **parameters}


def _parameters_of(keyword: str, spec: Json) -> list[str]:
    """List the parameters of a spec, including those that it leaves at their defaults."""
    name = spec["name"]
    if name.startswith("scipy."):
        return [key for key in dict.fromkeys([*spec, *_SCIPY_PARAMETERS]) if key != "name"]
    return list(inspect.signature(look_up(keyword, name, _SPEC_BUILDERS[keyword])).parameters)


def _replaced(part: Any, path: Location, value: Any) -> Any:
    """Return a copy of some arguments, or of a part of them, with a new value at a path."""
    if not path:
        return value
    step, rest = path[0], path[1:]
    copy: Any = list(part) if isinstance(step, int) else dict(part)
    if rest:
        inner = _as_spec(part[step]) if step in _SPEC_BUILDERS else part[step]
        value = _replaced(inner, rest, value)
    copy[step] = value
    return copy
