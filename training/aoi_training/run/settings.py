"""Reading the values of settings, and lists of them, as they are typed on a command line."""

import json
import re
from typing import Any

from aoi_gym import InputError
from aoi_gym.agent_api import short_repr

_PYTHON_SPELLINGS = {"True": "true", "False": "false", "None": "null"}
_CLOSING = {"[": "]", "{": "}", "(": ")", '"': '"'}


def setting_value(text: str) -> Any:
    """Read a value as JSON if possible, and otherwise return the text itself.

    Python's True, False and None are understood too, as are ".5" and a list written as "64/64".
    """
    if not text.strip():
        return text
    as_json = _PYTHON_SPELLINGS.get(text, text)
    with_leading_zero = re.sub(r"^(-?)\.", r"\g<1>0.", text)
    as_list = f"[{text.replace('/', ',')}]"
    for form in (as_json, with_leading_zero, as_list):
        try:
            return json.loads(form)
        except (ValueError, RecursionError):
            continue
    return text


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split text at each separator that is not inside brackets or double quotes.

    Example:
        >>> aoi_training.run.settings.split_outside_brackets("[64,64], [32]", ",")
        ['[64,64]', '[32]']
    """
    parts = [""]
    awaited: list[str] = []  # These are the characters that will close what is open.
    for character in text:
        if character == separator and not awaited:
            parts.append("")
            continue
        parts[-1] += character
        if awaited and character == awaited[-1]:
            awaited.pop()
        elif awaited[-1:] == ['"']:  # A bracket inside quotes is only text.
            continue
        elif character in _CLOSING:
            awaited.append(_CLOSING[character])
        elif character in _CLOSING.values():
            raise InputError(f"{short_repr(text)} has a {character} that closes nothing")
    if awaited:
        raise InputError(f"{short_repr(text)} lacks a closing {awaited[-1]}")
    return [part.strip() for part in parts]
