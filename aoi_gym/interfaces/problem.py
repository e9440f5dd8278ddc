"""What the problems of both models share: their identity, and their files."""

import json
import tomllib
from abc import ABC, abstractmethod
from dataclasses import FrozenInstanceError
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

from aoi_gym.common import files, specs
from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import InputError, UnknownKeyword, short_repr, unknown_name_error
from aoi_gym.interfaces.dynamics import Dynamics
from aoi_gym.interfaces.evaluator import Evaluator
from aoi_gym.interfaces.solver import Solver

_BY_KEY: dict[str, type["BaseProblem"]] = {}


class BaseProblem(ABC):
    """A `Problem` or a `Scheduling`. It never changes, so its optimum can be remembered."""

    key: ClassVar[str]
    """The keyword that every problem of this class has, and no other."""

    # The three parts of a problem. They are not part of the public interface.
    dynamics: Dynamics
    evaluator: Evaluator
    solver: Solver

    _first_behaviour: bytes

    def __init_subclass__(cls) -> None:
        _BY_KEY.setdefault(cls.key, cls)

    @classmethod
    def load(cls, path: files.PathLike) -> Any:
        """Reads a TOML or JSON file whose keys are those of `Problem`, or of `Scheduling`."""
        text = files.read_text(path, files.MAX_DOCUMENT).replace("\r\n", "\n").replace("\r", "\n")
        is_json = Path(path).suffix.lower() == ".json" or text.lstrip()[:1] == "{"
        try:
            document = json.loads(text) if is_json else tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}"
            ) from None
        if isinstance(document, dict):  # a file written by hand needs no stamp: it is version 1
            document = {"format": "aoi-gym/problem", "version": 1} | document
        return from_spec(str(path), files.unstamp("problem", document, path))

    def save(self, path: files.PathLike) -> None:
        """Writes the problem as JSON."""
        for part in self._part_specs():
            specs.parse(part)  # refuses what exists only as code
        files.write_document(path, "problem", self.spec)

    @classmethod
    def from_keywords(cls, origin: str, keywords: Json) -> Self:
        """The constructor, with errors that name where its keywords came from."""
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
        """Those of the constructor."""

    @property
    @abstractmethod
    def spec(self) -> Json:
        """The JSON form: the constructor's keywords for the same problem."""

    @abstractmethod
    def in_words(self) -> str:
        """One line that describes it."""

    @abstractmethod
    def known_to_agents(self) -> Json:
        """What even a blind agent is told."""

    @cached_property
    def is_code(self) -> bool:
        """Whether a part exists only as the user's Python code."""
        return any(part["name"] == specs.PYTHON for part in self._part_specs())

    def require_unchanged(self) -> None:
        """What is worked out for a problem is remembered, so its parts must stay as they were."""
        if self._behaviour() != self._first_behaviour:
            raise InputError(
                f"a penalty or a delay of {self} has changed since it was made; make a new "
                f"{type(self).__name__}"
            )

    @abstractmethod
    def _part_specs(self) -> list[Json]:
        """Of its penalties and delays."""

    @abstractmethod
    def _behaviour(self) -> bytes:
        """A digest of what the user's own code computes, which no spec can show."""

    @abstractmethod
    def _objects(self) -> list[object]:
        """Its penalties and delays themselves."""

    @classmethod
    def _require_known(cls, origin: str, given: Json) -> None:
        for keyword in given:
            if keyword not in cls.keywords():
                _, _, choices = str(
                    unknown_name_error("keyword", keyword, cls.keywords())
                ).rpartition("; ")
                raise UnknownKeyword(
                    f"{origin} got an unexpected keyword argument {short_repr(keyword)}, an unknown "
                    f"parameter; {choices}"
                )

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        code = map(id, self._objects()) if self.is_code else []
        return files.strict_json(self.spec), self._first_behaviour, *code

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BaseProblem) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __setattr__(self, name: str, value: object) -> None:
        """The constructor's last step is to note the behaviour, and that freezes the problem."""
        if hasattr(self, "_first_behaviour"):
            raise FrozenInstanceError(f"a problem cannot change; make a new one with this {name}")
        super().__setattr__(name, value)


def from_spec(origin: str, keywords: Json) -> Any:
    """A problem of whichever model these keywords describe."""
    kinds = [kind for key, kind in _BY_KEY.items() if key in keywords]
    if len(kinds) != 1:
        raise InputError(
            f'{origin} needs a delay, as in delay = "exponential:mean=1", or else sources, as in '
            "sources = [{loss = 0.1}, {weight = 4}]" + (", but not both" if kinds else "")
        )
    return kinds[0].from_keywords(origin, keywords)


def is_built_in(part: object) -> bool:
    return type(part).__module__.startswith("aoi_gym.")
