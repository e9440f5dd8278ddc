"""The commands that only run the solver: `solve` and `figures`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import aoi_gym
import aoi_training
from aoi_gym.agent_api import cached_solution
from aoi_training.cli import options as o
from aoi_training.cli import output, saving, solutions


def solve(
    task: o.Task = None,
    delay: o.Delay = None,
    trace: o.TraceFile = None,
    problem: o.ProblemFile = None,
    penalty: o.Penalty = None,
    max_wait: o.MaxWait = None,
    max_rate: o.MaxRate = None,
    battery: o.Battery = None,
    harvest_rate: o.HarvestRate = None,
    loss: o.Loss = None,
    feedback: o.Feedback = None,
    column: o.Column = None,
    unit: o.Unit = None,
    where: o.Where = None,
    ok: o.Ok = None,
    lost: o.Lost = None,
    method: Annotated[
        str, Option(help="How to search for the price: dinkelbach, algorithm1 or algorithm2.")
    ] = "dinkelbach",
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the policy as JSON.")] = None,
    as_json: o.AsJson = False,
) -> None:
    """Find the optimal policy, and whether waiting pays."""
    name, chosen = o.problem_of(locals())  # This reads all the flags that describe the problem.
    with output.solving(name):
        best = cached_solution(chosen) if method == "dinkelbach" else aoi_gym.solve(chosen, method)
    saved = saving.write_policy(best.policy, saving.policy_path(out)) if out else None
    if isinstance(chosen, aoi_gym.Scheduling):
        if as_json:
            output.document({"task": name} | solutions.scheduling_document(best))
        else:
            solutions.print_scheduling(best, saved)
    elif as_json:
        output.document({"task": name} | solutions.waiting_document(best, method))
    else:
        solutions.print_waiting(best, saved)


def figures(
    out: Annotated[Path, Option(metavar="DIR", help="Where to save.")] = Path("figures"),
    as_json: o.AsJson = False,
) -> None:
    """Compute the paper's figures, as PNG with the data as CSV."""
    # Under --json, standard output holds only the document, so progress goes to standard error.
    report = output.note if as_json else output.say
    paths = aoi_training.figures(out, progress=lambda path: report(str(path)))
    if as_json:
        output.document({"figures": [str(path) for path in paths]})
