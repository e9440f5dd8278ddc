"""The `aoi-gym` command. Each subcommand parses its flags, calls the library and prints."""

import io
import sys
import warnings

import typer

from aoi_agents.learner import Diverged
from aoi_gym import InputError
from aoi_training.cli import (
    catalogue,
    compare,
    oracle,
    output,
    report,
    runs,
    sweeps,
    trace,
    trial,
    tune,
)
from aoi_training.run.learning import RAISED_BY_AGENT

app = typer.Typer(
    help="Learn when to send updates, and whose, and see exactly how far from optimal you are.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Otherwise brackets in a user's text would be read as markup.
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(compare.compare)
app.command()(oracle.solve)
app.command()(runs.train)
app.command()(runs.evaluate)
app.command()(runs.rerun)
app.command()(sweeps.bench)
app.command()(tune.tune)
app.command()(report.report)
app.command()(oracle.figures)
app.command()(trace.trace)
app.command()(trial.trial)
app.command()(trial.echo)
app.command("list")(catalogue.catalogue)


def main() -> None:
    """Run the command. It exits with 0, or 1 if a run failed, 2 on bad input and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A pipe may accept only ASCII.
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: output.note(f"warning: {message}")
        try:
            app(prog_name="aoi-gym")
        except Diverged as error:
            output.note(f"the run failed: {error}")
            sys.exit(1)
        except (InputError, OSError, MemoryError) as error:
            if RAISED_BY_AGENT in getattr(error, "__notes__", ()):
                raise  # This is a bug in the user's code, so they need its traceback.
            output.note(f"error: {error}" if str(error) else "error: out of memory")
            sys.exit(2)
