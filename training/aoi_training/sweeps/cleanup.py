"""Doing for an agent what Python does when a program exits.

A worker's process ends with `os._exit`, because a normal exit is slow once torch is loaded. That
skips Python's own cleanup, and would lose whatever an agent had written to a file but not flushed.
"""

import atexit
import gc
import io
import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")


def run_and_clean_up(work: Callable[[], T]) -> T:
    """Call a function, then run the exit handlers that it registered and close its files.

    Processes that it left running are killed. Use this only in a process that is about to end.
    """
    atexit._clear()  # The handlers that exist already are not the agent's.
    gc.freeze()  # From here on, `gc.get_objects` lists only new objects.
    try:
        return work()
    finally:
        for process in multiprocessing.active_children():
            process.kill()
        atexit._run_exitfuncs()
        _close_new_files()


def _close_new_files() -> None:
    """Close the file objects that were made since `gc.freeze`, and flush the standard streams."""
    files = [one for one in gc.get_objects() if issubclass(type(one), io.IOBase)]
    for file in [sys.stdout, sys.stderr, *sorted(files, key=_closing_order)]:
        with suppress(Exception):  # One broken file must not keep the others from being saved.
            if file is sys.stdout or file is sys.stderr:
                file.flush()
            else:
                file.close()


def _closing_order(file: io.IOBase) -> int:
    """Rank a file so that it is closed before the files that it writes to.

    Data flows from a text file (0) through a compressor such as a `GzipFile` (1) and a buffer (2)
    to a raw file on the disk (3).
    """
    if isinstance(file, io.TextIOBase):
        return 0
    if isinstance(file, io.RawIOBase):
        return 3
    return 2 if isinstance(file, io.BufferedWriter | io.BufferedRandom) else 1
