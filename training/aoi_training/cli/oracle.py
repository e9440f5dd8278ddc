"""The commands that train nothing: solve, figures and list."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import aoi_gym
import aoi_training
from aoi_gym.agent_api import Array, cached_solution
from aoi_training.cli import options as o
from aoi_training.cli import output, saving
from aoi_training.results.task_record import record_of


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
    method: Annotated[str, Option(help="Or the paper's algorithm1 or algorithm2.")] = "dinkelbach",
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the policy as JSON.")] = None,
    as_json: o.AsJson = False,
) -> None:
    """Find the optimal policy, and whether waiting pays."""
    name, posed = o.problem_of(locals())
    best = cached_solution(posed) if method == "dinkelbach" else aoi_gym.solve(posed, method)
    saved = saving.policy(best.policy, saving.policy_path(out)) if out else None
    if isinstance(posed, aoi_gym.Scheduling):
        return _print_schedule(name, best, saved, as_json)
    assert isinstance(posed, aoi_gym.Problem)
    seen, named = _examples(posed), posed.link.state
    waits = list(zip(seen.tolist(), best.policy(seen).tolist(), strict=True))
    if as_json:
        numbers = {key: v for key, v in vars(best).items() if isinstance(v, float | bool | str)}
        sample = [
            dict(zip(named, row, strict=False)) | {"delays": row[len(named) :], "wait": wait}
            for row, wait in waits
        ]
        about = {"task": name, "problem": posed.in_words(), "method": method}
        return output.document(about | numbers | {"converged": best.converged, "policy": sample})
    doubt = _doubt(best)
    answer = "yes" if best.zero_wait_optimal else "no"
    correlation = posed.delay.correlation
    output.facts([
        ("problem", posed.in_words()),
        ("mean delay", f"{posed.delay.mean:.6g}"),
        ("correlation", None if np.isnan(correlation) else f"{correlation:z.4f}"),
        ("average penalty", f"{best.average_penalty:.7g} (relative error {best.error:.0e}{doubt})"),
        ("mean interval", f"{best.mean_interval:.6g}"),
        ("price", f"{best.price:.7g}"),
        ("zero-wait penalty", f"{best.zero_wait_penalty:.7g}"),
        ("zero-wait optimal", f"{answer}: {best.zero_wait_reason}"),
        ("saved", saved),
    ])  # fmt: skip
    output.say()
    rows = [
        [
            *(f"{v:.4g}" for v in row[: len(named)]),
            ", ".join(f"{d:.4g}" for d in row[len(named) :]),
            f"{wait:.4g}",
        ]
        for row, wait in waits
    ]
    delays = "last delay" if posed.delay.order == 1 else "last delays"
    output.table([*named, delays, "optimal wait"], rows, 0)


def _print_schedule(name: str, best: aoi_gym.Solution, saved: Path | None, as_json: bool) -> None:
    record = record_of(best.problem)
    rows = []
    for place, age, share in zip(record.sources, record.ages, record.shares, strict=True):
        own = vars(best.problem.sources[place])
        described = {"source": place} | own | {"penalty": str(own["penalty"])}
        rows.append(described | {"mean_age": age, "share": share})
    if as_json:
        keys = ("average_penalty", "bound", "exact", "price", "error", "converged", "notes")
        about = {"task": name, "problem": record.problem, "against": record.against}
        return output.document(
            about | {key: getattr(best, key) for key in keys} | {"sources": rows}
        )
    optimum = f"{best.average_penalty:.7g} (relative error {best.error:.0e}{_doubt(best)})"
    drawn = "the optimum" if best.exact else "Whittle's rule, simulated"
    count = len(best.problem.sources)
    output.facts([
        ("problem", record.problem),
        ("average penalty", optimum if best.exact else None),
        ("lower bound", f"{best.bound:.7g}"),
        *(("note", note) for note in best.notes),
        ("saved", saved),
        ("below", drawn + (f"; {len(rows)} of the {count:,} sources" if len(rows) < count else "")),
    ])  # fmt: skip
    output.say()
    header = [key.replace("_", " ") for key in rows[0]]
    cells = [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    output.table([*header[:-1], "share of slots"], cells, 2)


def _doubt(best: aoi_gym.Solution) -> str:
    return "" if best.converged else ", NOT CONVERGED"


def _examples(problem: aoi_gym.Problem) -> Array:
    """A few observations that show the policy."""
    if problem.link.state:
        typical = problem.link.typical()
        levels = np.unique(np.linspace(0, len(typical) - 1, 9).round().astype(int))
        ends = typical[levels][:, [0, -1]]  # a short delay and a long one
        return np.unique(ends.reshape(-1, typical.shape[2]), axis=0)
    record = record_of(problem)
    return np.array(record.observations if record.discrete else record.observations[::5])


def figures(
    out: Annotated[Path, Option(metavar="DIR", help="Where to save.")] = Path("figures"),
    as_json: o.AsJson = False,
) -> None:
    """Compute the paper's figures, as PNG with the data as CSV."""
    paths = aoi_training.figures(
        out, lambda path: (output.note if as_json else output.say)(str(path))
    )
    if as_json:
        output.document({"figures": list(map(str, paths))})
