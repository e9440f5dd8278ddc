"""Read the keywords in a problem file, which may be TOML or JSON and may be written by hand."""

import re
import tomllib
from pathlib import Path
from typing import Any

from aoi_gym.common import files
from aoi_gym.common.aliases import Json
from aoi_gym.common.errors import InputError

_NUMBER = re.compile(r"\s*[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf)\s*", re.IGNORECASE)
_TEXT_KEYS = ("name", "names", "model")  # Their values stay text even if they look like numbers.


def read_keywords(path: files.PathLike) -> Json:
    """Return the keywords in a problem file, with any quoted numbers converted."""
    text = files.read_text(path, files.MAX_DOCUMENT).replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # Text from a web page often has these.
    is_json = Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        document = files.parse_json(text, str(path)) if is_json else tomllib.loads(text)
        if isinstance(document, dict):  # A file written by hand may omit its format and version.
            unquoted = {key: _unquote_numbers(value) for key, value in document.items()}
            document = {"format": "aoi-gym/problem", "version": 1} | unquoted
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    return files.unstamp("problem", document, path)


def _unquote_numbers(value: Any) -> Any:
    """Replace each string that spells a number with that number, at any depth."""
    if isinstance(value, dict):
        return {k: v if k in _TEXT_KEYS else _unquote_numbers(v) for k, v in value.items()}
    if isinstance(value, list):
        return [_unquote_numbers(item) for item in value]
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        return int(value) if value.strip().isdecimal() else float(value)
    return value
