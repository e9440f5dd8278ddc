"""Writing to the terminal.

Results go to standard output, and everything else to standard error. Control characters and markup
in a user's text are shown, and never acted on.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import printable, strict_json, watching_progress

_PIPE_WIDTH = 400  # This is so wide that each row of results stays on one line.
_FIRST_NOTE_SECONDS = 3.0
_LATER_NOTE_SECONDS = 10.0


def document(body: Json) -> None:
    """Print the one JSON document that `--json` asks for."""
    print(strict_json(body, indent=2))


def say(line: str = "") -> None:
    """Print a line of results."""
    print(printable(line))


def note(line: str) -> None:
    """Print a line of progress, a warning or an error."""
    print(printable(line), file=sys.stderr)


def facts(pairs: Iterable[tuple[str, object]]) -> None:
    """Print names and values in two columns, leaving out the values that are None."""
    rows = [(name, value) for name, value in pairs if value is not None]
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        say(f"{name:{width}}  {value}")


def table(
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    text_columns: int = 1,
    *,
    pipe_width: int = _PIPE_WIDTH,
) -> None:
    """Print a table, wrapping its cells to the width of the terminal.

    Args:
        header: The titles of the columns.
        rows: The cells.
        text_columns: How many of the first columns hold text. The rest hold numbers, aligned right.
        pipe_width: The width to wrap to when the output goes to a file or a pipe.
    """
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, title in enumerate(header):
        grid.add_column(
            Text(printable(title)),
            justify="left" if position < text_columns else "right",
            overflow="fold",
        )
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else pipe_width).print(grid)


@contextmanager
def progress(title: str) -> Iterator[Callable[[int, int, str], None]]:
    """Show progress, as lines of text and, in a terminal, also as a bar.

    Whatever the user's own code prints in the meantime goes to standard error too.

    Yields:
        A function to call with the amount done, the total, and a line to print.
    """
    console = Console(stderr=True)
    columns = (TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("", total=None)

    def update(done: int, total: int, line: str) -> None:
        bar.update(task, completed=done, total=total)
        if line:
            console.print(Text(printable(line)), soft_wrap=True)

    with redirect_stdout(sys.stderr), bar:
        yield update


@contextmanager
def solving(name: str) -> Iterator[Callable[[], None]]:
    """Say every few seconds that `name` is still being solved. A quick solve prints nothing.

    Yields:
        A function that ends the messages before the block ends.
    """
    finished = threading.Event()
    started = time.monotonic()
    solver_lines: deque[str] = deque(maxlen=1)  # Only the solver's latest report is shown.

    def keep_reporting() -> None:
        pause = _FIRST_NOTE_SECONDS
        while not finished.wait(pause):
            elapsed = f"solving {name}: {time.monotonic() - started:.0f} s so far"
            note("; ".join([elapsed, *solver_lines.copy()]))
            pause = _LATER_NOTE_SECONDS

    threading.Thread(target=keep_reporting, daemon=True).start()
    try:
        with watching_progress(solver_lines.append):
            yield finished.set
    finally:
        finished.set()
