"""The check that a command overwrites only files that aoi-gym wrote, judged by their content."""

from collections.abc import Iterable
from pathlib import Path

from aoi_gym import InputError
from aoi_gym.experiment_api import LOG_HEADER

SIGNATURE = "Written by aoi-gym"
"""The text that we put in each picture's metadata, and on the first line of a LaTeX file."""

_REPORT_TITLE = b"<title>aoi-gym report</title>"
_CSV_HEADERS = (
    b"task,agent,seed,track,steps,overrides,",  # results.csv
    b"task,agent,seed,steps,name,value",  # learning.csv
    b"value,agent,mean,low,high",  # study.csv
    ",".join(LOG_HEADER).encode(),  # the log of a trial
)
# The first release signed no picture, but drew them all with Matplotlib at 130 dots per inch.
_FIRST_RELEASE_PNG = (b"Software\0Matplotlib", b"pHYs\0\0\x13\xfe")
_HEAD_BYTES = 4096
_TAIL_BYTES = 256 * 1024  # A PDF keeps its metadata near its end.


def is_ours(path: Path) -> bool:
    """Return whether a file's content shows that one of our commands wrote it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = file.read()
    if head.startswith(b'{"format":"aoi-gym/results"'):
        # Users save such files too, with `Results.save`. Only one beside a report is the report's.
        neighbours = (path.with_suffix(suffix) for suffix in (".html", ".htm", ".tex"))
        return path.suffix == ".json" and any(map(is_ours, neighbours))
    if head.startswith(b"%PDF"):
        return SIGNATURE.encode() in head + tail
    return (
        SIGNATURE.encode() in head
        or _REPORT_TITLE in head
        or head.startswith(_CSV_HEADERS)
        or all(mark in head for mark in _FIRST_RELEASE_PNG)
    )


def require_ours(paths: Iterable[Path], flag: str = "--out") -> None:
    """Raise an `InputError` if writing to any of the paths would destroy a user's file.

    Call this before writing anything, so that a refusal leaves everything as it was.
    """
    for path in paths:
        has_content = path.exists() and (path.is_dir() or path.stat().st_size > 0)
        if has_content and not is_ours(path):
            raise InputError(
                f"{path} exists, and this command did not write it; choose another {flag}"
            )
