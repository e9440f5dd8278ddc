"""The `aoi-gym` command. Each command parses, calls one library function and prints."""

import sys
import warnings

import typer

from aoi_agents.learner import Diverged
from aoi_gym import InputError
from aoi_training.cli import catalogue, experiments, oracle, output, trace, trial, tune
from aoi_training.run.learning import RAISED_BY_AGENT

app = typer.Typer(
    help="Learn when to send updates, and whose, and see exactly how far from optimal you are.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # which also keeps a user's brackets as text in usage errors
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(experiments.compare)
app.command()(oracle.solve)
app.command()(experiments.train)
app.command()(experiments.evaluate)
app.command()(experiments.bench)
app.command()(tune.tune)
app.command()(experiments.report)
app.command()(oracle.figures)
app.command()(trace.trace)
app.command()(trial.trial)
app.command()(trial.echo)
app.command("list")(catalogue.catalogue)


def main() -> None:
    """Exits 0 on success, 1 if a run failed, 2 on bad input and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="replace")  # a pipe may be ASCII
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: output.note(f"warning: {message}")
        try:
            app(prog_name="aoi-gym")
        except Diverged as error:
            output.note(f"the run failed: {error}")
            sys.exit(1)
        except (InputError, OSError, MemoryError) as error:
            if RAISED_BY_AGENT in getattr(error, "__notes__", ()):
                raise  # a fault in the user's code, whose traceback they need
            output.note(f"error: {error}" if str(error) else "error: out of memory")
            sys.exit(2)
