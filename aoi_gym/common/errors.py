"""The project's errors and warnings, and helpers for writing their messages."""

import difflib
import inspect
import traceback
import warnings
from collections.abc import Iterable
from itertools import takewhile


class InputError(ValueError):
    """The error for an argument or a file that cannot be used.

    It is a `ValueError`, and its message names the cause and how to fix it.

    Example:
        >>> try:
        ...     aoi_gym.Problem("lognormal")
        ... except aoi_gym.InputError as error:
        ...     print(error)
        lognormal needs sigma, as in lognormal:sigma=...
    """


class UnknownKeyword(InputError, TypeError):
    """The error for a keyword argument that does not exist.

    It is also a `TypeError`, because some libraries try a keyword and catch that error.
    """


class AccuracyWarning(UserWarning):
    """The warning that a result's estimated numerical error is above the tolerance.

    Example:
        To make sure that no inaccurate result goes unnoticed, turn the warning into an error.

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=aoi_gym.AccuracyWarning):
        ...     aoi_gym.solve("TwoState").converged
        True
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's calling line, however deep in our code it is."""
    modules = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    ours = takewhile(lambda name: name.startswith(("aoi_", "functools")), modules)
    warnings.warn(message, category, stacklevel=len(list(ours)) + 1)


def short_repr(value: object, width: int = 60) -> str:
    """Return a repr that is short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def printable(text: str) -> str:
    """Escape the control characters in some text, so that it cannot control a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def unknown_name_error(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for a name that does not exist, which suggests the nearest that does."""
    return InputError(f"unknown {kind} {short_repr(name)}; {suggestions(name, known)}")


def suggestions(name: object, known: Iterable[str]) -> str:
    """Say which known name is nearest to a wrong one, and list the first 30 known names."""
    names = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name)[:80].lower(), names, n=1)
    hint = f"did you mean {names[close[0]]!r}? " if close else ""
    return f"{hint}choose from {', '.join(list(names.values())[:30]) or 'nothing'}"
