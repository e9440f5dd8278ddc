"""The terminal. Results go to standard output, all else to standard error, and text stays text."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from aoi_gym.agent_api import Json
from aoi_gym.experiment_api import printable, strict_json


def document(body: Json) -> None:
    print(strict_json(body, indent=2))


def say(line: str = "") -> None:
    print(printable(line))


def note(line: str) -> None:
    print(printable(line), file=sys.stderr)


def facts(pairs: Iterable[tuple[str, object]]) -> None:
    rows = [(name, value) for name, value in pairs if value is not None]
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        say(f"{name:{width}}  {value}")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> None:
    """The first `words` columns hold words, and the others numbers."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for n, name in enumerate(header):
        grid.add_column(
            Text(printable(name)), justify="left" if n < words else "right", overflow="fold"
        )
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 400).print(grid)


@contextmanager
def progress(title: str) -> Iterator[Callable[[int, int, str], None]]:
    """Yields a function of what is done, the total and a line of news. The bar needs a terminal.

    Whatever the user's own code prints meanwhile goes to standard error too.
    """
    console = Console(stderr=True)
    columns = (TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("", total=None)

    def update(done: int, total: int, news: str) -> None:
        bar.update(task, completed=done, total=total)
        if news:
            console.print(Text(printable(news)), soft_wrap=True)

    with redirect_stdout(sys.stderr), bar:
        yield update
