"""What `aoi-gym solve` prints about a solution, as text or as JSON."""

from pathlib import Path

import numpy as np

from aoi_gym import MarkovSource, Problem, Solution, Source
from aoi_gym.agent_api import Array, Json
from aoi_training.cli import output
from aoi_training.results.task_record import record_of

# The table of waits shows at most this many values of a link's state, such as a battery's charge.
_SHOWN_LEVELS = 9
_GRID_STRIDE = 5  # It shows one in this many of the delays at which pictures draw the policy.


def waiting_document(best: Solution, method: str) -> Json:
    """Return the solution of a waiting problem as JSON."""
    scalars = {k: value for k, value in vars(best).items() if isinstance(value, float | bool | str)}
    return {
        "problem": best.problem.in_words(),
        "method": method,
        **scalars,
        "converged": best.converged,
        "notes": best.notes,
        "policy": _example_waits(best),
    }


def print_waiting(best: Solution, saved: Path | None) -> None:
    """Print the optimum of a waiting problem, and a table of some of its waits."""
    problem = best.problem
    correlation = problem.delay.correlation
    answer = "yes" if best.zero_wait_optimal else "no"
    output.facts([
        ("problem", problem.in_words()),
        ("mean delay", f"{problem.delay.mean:.6g}"),
        ("correlation", None if np.isnan(correlation) else f"{correlation:z.4f}"),
        ("average penalty", _optimum_with_error(best)),
        ("mean interval", f"{best.mean_interval:.6g}"),
        ("price", f"{best.price:.7g}"),
        ("zero-wait penalty", f"{best.zero_wait_penalty:.7g}"),
        ("zero-wait optimal", f"{answer}: {best.zero_wait_reason}"),
        *(("note", note) for note in best.notes),
        ("saved", saved),
    ])  # fmt: skip
    output.say()
    delays = "last delay" if problem.delay.order == 1 else "last delays"
    rows = [[_cell(value) for value in example.values()] for example in _example_waits(best)]
    output.table([*problem.link.state, delays, "optimal wait"], rows, text_columns=0)


def scheduling_document(best: Solution) -> Json:
    """Return the solution of a scheduling problem as JSON."""
    record = record_of(best.problem)
    keys = ("average_penalty", "bound", "exact", "price", "error", "converged", "notes")
    return {
        "problem": record.problem,
        "against": record.against,
        **{key: getattr(best, key) for key in keys},
        "sources": _source_rows(best),
    }


def print_scheduling(best: Solution, saved: Path | None) -> None:
    """Print the optimum of a scheduling problem or its bound, and a table of its sources."""
    output.facts([
        ("problem", best.problem.in_words()),
        ("average penalty", _optimum_with_error(best) if best.exact else None),
        ("lower bound", f"{best.bound:.7g}"),
        *(("note", note) for note in best.notes),
        ("saved", saved),
    ])  # fmt: skip
    rows, count = _source_rows(best), len(best.problem.sources)
    shown = f"{len(rows)} of the {count:,} sources" if len(rows) < count else "The sources"
    rule = "the Lagrangian rule" if best.problem.has_markov_sources else "Whittle's index rule"
    policy = "the optimal policy" if best.exact else f"{rule}, by simulation"
    output.say()
    output.say(f"{shown} under {policy}:")
    header = ["share of slots" if key == "share" else key.replace("_", " ") for key in rows[0]]
    cells = [[_cell(value) for value in row.values()] for row in rows]
    text_columns = 3 if best.problem.has_markov_sources else 2
    output.table(header, cells, text_columns)


def _source_rows(best: Solution) -> list[Json]:
    """Describe each source that is shown, with its mean age and its share of the slots.

    A Markov source need not have an age, so its row names the component of its state whose mean is
    shown instead.
    """
    record = record_of(best.problem)
    components = record.components or ["age"] * len(record.sources)
    rows = []
    for index, component, mean, share in zip(
        record.sources, components, record.ages, record.shares, strict=True
    ):
        source = best.problem.sources[index]
        if best.problem.has_markov_sources:
            columns = {"model": _model_name(source), "component": component, "mean": mean}
        else:
            columns = vars(source) | {"penalty": str(source.penalty), "mean_age": mean}
        rows.append({"source": index, **columns, "share": share})
    return rows


def _model_name(source: Source | MarkovSource) -> str:
    if isinstance(source, Source):
        return "plain"
    return source.keywords["model"] if source.keywords else "custom"


def _example_waits(best: Solution) -> list[Json]:
    """Return the link's state, the delays and the optimal wait for a few observations."""
    state = best.problem.link.state
    observations = _example_observations(best.problem)
    waits = best.policy(observations)
    return [
        dict(zip(state, row, strict=False)) | {"delays": row[len(state) :], "wait": wait}
        for row, wait in zip(observations.tolist(), waits.tolist(), strict=True)
    ]


def _example_observations(problem: Problem) -> Array:
    """Choose a few observations that show the shape of a policy."""
    if not problem.link.state:
        record = record_of(problem)
        return np.array(record.observations[:: 1 if record.discrete else _GRID_STRIDE])
    typical = (
        problem.link.observations_for_pictures()
    )  # Its shape is (levels of the state, delays, columns).
    levels = np.linspace(0, len(typical) - 1, _SHOWN_LEVELS).round().astype(int)
    shortest_and_longest = typical[levels][:, [0, -1]]
    return np.unique(shortest_and_longest.reshape(-1, typical.shape[2]), axis=0)


def _optimum_with_error(best: Solution) -> str:
    warning = "" if best.converged else ", NOT CONVERGED"
    return f"{best.average_penalty:.7g} (relative error {best.error:.0e}{warning})"


def _cell(value: object) -> str:
    """Format a number, a list of numbers or a text for a table."""
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
