"""The tables of docs/baselines.md, from the published results."""

from collections.abc import Iterable

import numpy as np

from aoi_gym.tasks import TASKS
from aoi_training import Result, load_results
from aoi_training.reporting.boards import boards, sections
from aoi_training.results import summary
from aoi_training.results.summary import percent


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def leaderboards(runs: list[Result]) -> Iterable[str]:
    rows: dict[str, list[list[str]]] = {}
    for setting, own in sections(runs).items():
        for board in boards(own):
            for entry in board.entries:
                if entry.is_reference and not setting.startswith("blind"):
                    continue
                mean, low, high = map(percent, entry.interquartile_mean)
                worst = percent(entry.worst_median)
                rows.setdefault(board.title, []).append([
                    f"`{entry.label}`",
                    "reference" if entry.is_reference else setting.replace(" track", ""),
                    mean if low == high else f"{mean} ({low} to {high})",
                    worst if entry.label == "oracle" else f"{worst} ({entry.worst_task})",
                ])  # fmt: skip
    for title, lines in rows.items():
        header = ["Track, budget", "Interquartile mean gap (95% interval)", "Worst task's median"]
        yield table([title.capitalize(), *header], lines)


def medians(runs: list[Result], title: str, field: str, tasks: Iterable[str]) -> str:
    cells = summary.grouped(runs, lambda run: (run.task, run.agent))
    learners = [run for run in runs if run.steps and run.task == "TwoState"]
    ranked = summary.grouped(learners, lambda run: run.agent)
    agents = sorted(ranked, key=lambda name: (ranked[name][0].track, name != "structured", name))

    def cell(task: str, agent: str) -> str:
        own = cells.get((task, agent))
        return percent(float(np.median([getattr(run, field) for run in own]))) if own else ""

    rows = ([task, *(cell(task, agent) for agent in [*agents, "zero-wait"])] for task in tasks)
    return table([title, *agents, "zero-wait"], rows)


if __name__ == "__main__":
    published = load_results(baselines=True).runs
    capped = [name for name, task in TASKS.items() if task["max_rate"]]
    print(
        *leaderboards(published),
        medians(published, "Median gap", "gap", TASKS),
        medians(published, "Median rate over the cap", "cap_violation", capped),
        sep="\n",
        end="",
    )
