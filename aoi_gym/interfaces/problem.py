"""The base class of both models' problems, which compares, saves and loads them."""

from abc import ABC, abstractmethod
from dataclasses import FrozenInstanceError
from functools import cached_property
from typing import Any, ClassVar, Self

from aoi_gym.common import files, specs
from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import (
    InputError,
    UnknownKeyword,
    short_repr,
    suggestions,
    unknown_name_error,
)
from aoi_gym.interfaces.dynamics import Dynamics
from aoi_gym.interfaces.evaluator import Evaluator
from aoi_gym.interfaces.problem_file import read_keywords
from aoi_gym.interfaces.solver import Solver

_BY_KEY: dict[str, type["BaseProblem"]] = {}


class BaseProblem(ABC):
    """A `Problem` or a `Scheduling`. It is immutable and hashable, so its optimum can be cached."""

    key: ClassVar[str]
    """The keyword by which a problem file is recognised as this class: "delay" or "sources"."""

    # The three parts of a problem. They are not part of the public interface.
    dynamics: Dynamics
    evaluator: Evaluator
    solver: Solver

    arguments: Json
    """The constructor's arguments as they were given, with None for a default. It is not public."""

    _first_behaviour: bytes
    """The value of `_behaviour()` when the problem was made. Assigning it freezes the problem."""

    def __init_subclass__(cls) -> None:
        _BY_KEY.setdefault(cls.key, cls)

    @classmethod
    def load(cls, path: files.PathLike) -> Any:
        """Read a problem file.

        Args:
            path: A TOML or JSON file whose keys are the keywords of `Problem` or of `Scheduling`.
                A number may be in quotes. If a JSON key is repeated, its last value is used, with
                a warning.

        Returns:
            A `Problem` if the file has the key "delay", or a `Scheduling` if it has "sources".

        Raises:
            InputError: If the file cannot be read, or does not describe a valid problem.
        """
        return from_spec(str(path), read_keywords(path))

    def save(self, path: files.PathLike) -> None:
        """Write the problem to a JSON file, which `load` can read.

        Args:
            path: The file to write.

        Raises:
            InputError: If a delay or a penalty is your own Python code, which a file cannot hold.
        """
        for part in self._part_specs():
            specs.parse(part)  # This refuses a part that exists only as code.
        files.write_document(path, "problem", self.spec)

    @classmethod
    def from_keywords(cls, origin: str, keywords: Json) -> Self:
        """Call the constructor, and start any error's message with `origin`, such as a path."""
        cls._require_known(origin, keywords)
        try:
            return cls(**keywords)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None

    @property
    def min_interval(self) -> float:
        """The shortest mean time between sends that a rate cap allows, or 0 with no cap."""
        return 0.0

    @classmethod
    @abstractmethod
    def keywords(cls) -> list[str]:
        """List the keywords of the constructor."""

    @property
    @abstractmethod
    def spec(self) -> Json:
        """The problem as a JSON object, which holds the constructor's keywords."""

    @abstractmethod
    def in_words(self) -> str:
        """Describe the problem in one line."""

    @abstractmethod
    def known_to_agents(self) -> Json:
        """Return the facts that every agent is told, which include no probabilities."""

    @cached_property
    def is_code(self) -> bool:
        """Whether a part exists only as the user's Python code."""
        return any(part["name"] == specs.PYTHON for part in self._part_specs())

    def require_unchanged(self) -> None:
        """Refuse to go on if a user's delay or penalty has changed, since results are cached."""
        if self._behaviour() != self._first_behaviour:
            raise InputError(
                f"a penalty or a delay of {self} has changed since it was made; make a new "
                f"{type(self).__name__}"
            )

    @abstractmethod
    def _part_specs(self) -> list[Json]:
        """List the specs of the problem's penalties and delays."""

    @abstractmethod
    def _behaviour(self) -> bytes:
        """Return a hash of some outputs of the user's own code, which no spec can describe."""

    @abstractmethod
    def _objects(self) -> list[object]:
        """List the problem's penalties and delays."""

    @classmethod
    def _require_known(cls, origin: str, given: Json) -> None:
        """Raise `UnknownKeyword` for a key that the constructor does not take."""
        for keyword in given:
            if keyword not in cls.keywords():
                # Libraries that try keywords look for Python's own words in the message.
                raise UnknownKeyword(
                    f"{origin} got an unexpected keyword argument {short_repr(keyword)}, an "
                    f"unknown parameter; {suggestions(keyword, cls.keywords())}"
                )

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        """The values by which problems are compared. A user's code is compared by identity."""
        code = map(id, self._objects()) if self.is_code else []
        return files.strict_json(self.spec), self._first_behaviour, *code

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BaseProblem) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_first_behaviour"):
            raise FrozenInstanceError(f"a problem cannot change; make a new one with this {name}")
        super().__setattr__(name, value)


def from_spec(origin: str, keywords: Json) -> Any:
    """Build a problem of whichever model the keywords describe. Errors start with `origin`."""
    kinds = [kind for key, kind in _BY_KEY.items() if key in keywords]
    if not kinds:  # The likely cause is a misspelt key.
        known = [keyword for kind in _BY_KEY.values() for keyword in kind.keywords()]
        for key in keywords:
            if key not in known:
                raise InputError(f"{origin}: {unknown_name_error('key', key, known)}")
    if len(kinds) != 1:
        raise InputError(
            f'{origin} needs a delay, as in delay = "exponential:mean=1", or else sources, as in '
            "sources = [{loss = 0.1}, {weight = 4}]" + (", but not both" if kinds else "")
        )
    return kinds[0].from_keywords(origin, keywords)


def is_built_in(part: object) -> bool:
    """Return whether a delay or a penalty is of one of our own classes."""
    return type(part).__module__.startswith("aoi_gym.")
