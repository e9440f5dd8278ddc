"""Which files a command may write again: only those that one wrote, as their content shows."""

from collections.abc import Iterable
from pathlib import Path

from aoi_gym import InputError
from aoi_gym.experiment_api import LOG_HEADER

SIGNATURE = "Written by aoi-gym"
"""In each picture's metadata, and on the first line of LaTeX."""

_MARKS = (SIGNATURE.encode(), b"<title>aoi-gym report</title>")
_RESULT_ROWS = b"task,agent,seed,track,steps,overrides,"
_TRIAL_ROWS = ",".join(LOG_HEADER).encode()
# The first release signed no picture, but drew them all with Matplotlib at 130 dots an inch.
_UNSIGNED_PICTURE = (b"Software\0Matplotlib", b"pHYs\0\0\x13\xfe")
_LOOK = 4096  # bytes at each end of a file


def is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_LOOK)
        file.seek(max(path.stat().st_size - 64 * _LOOK, 0))
        tail = file.read()
    if head.startswith(b'{"format":"aoi-gym/results"'):  # a report's, and not one saved by hand
        beside = (path.with_suffix(suffix) for suffix in (".html", ".htm", ".tex"))
        return path.suffix == ".json" and any(map(is_ours, beside))
    if head.startswith(b"%PDF"):
        return _MARKS[0] in head + tail
    is_signed = any(mark in head for mark in _MARKS) or all(m in head for m in _UNSIGNED_PICTURE)
    return is_signed or head.startswith((_RESULT_ROWS, _TRIAL_ROWS))


def require_ours(paths: Iterable[Path], flag: str = "--out") -> None:
    """Before anything is written, so that a refusal leaves everything as it was."""
    for path in paths:
        if path.exists() and (path.is_dir() or path.stat().st_size) and not is_ours(path):
            raise InputError(
                f"{path} exists, and this command did not write it; choose another {flag}"
            )
