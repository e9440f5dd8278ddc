"""The project's errors and warnings, and helpers for writing their messages."""

import difflib
import inspect
import traceback
import warnings
from collections.abc import Iterable
from itertools import takewhile


class InputError(ValueError):
    """The caller's input cannot be used. The message names the cause and the mend."""


class UnknownKeyword(InputError, TypeError):
    """Also a `TypeError`, as Python's own is: libraries try keywords, and catch that."""


class AccuracyWarning(UserWarning):
    """A result's estimated numerical error is above the tolerance."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Blames the nearest line of the user's own code, however deep the cause was found."""
    modules = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    ours = takewhile(lambda name: name.startswith(("aoi_", "functools")), modules)
    warnings.warn(message, category, stacklevel=len(list(ours)) + 1)


def short_repr(value: object, width: int = 60) -> str:
    """A repr short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def unknown_name_error(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name)[:80].lower(), names, n=1)
    hint = f"did you mean {names[close[0]]!r}? " if close else ""
    choices = ", ".join(list(names.values())[:30]) or "nothing"
    return InputError(f"unknown {kind} {short_repr(name)}; {hint}choose from {choices}")
