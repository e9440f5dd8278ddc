"""The tables of docs/baselines.md, from the published results."""

from collections.abc import Iterable

from aoi_gym.problems.tasks import SUITES, TASKS
from aoi_training import Result, load_results
from aoi_training.reporting.boards import Entry, boards, sections
from aoi_training.results import summary
from aoi_training.results.summary import percent


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _setting(section: str, entry: Entry) -> str:
    """As in "blind, 10 seeds". The usual budget goes without saying."""
    name = section.removeprefix("several sources, ").replace(" track", "")
    seeds = entry.runs // len(entry.gaps)
    return f"{name.removesuffix(', 100,000 steps')}, {seeds} seed{'s' * (seeds > 1)}"


def leaderboards(runs: list[Result]) -> Iterable[str]:
    rows: dict[str, list[list[str]]] = {}
    for setting, own in sections(runs).items():
        for board in (one for one in boards(own) if "suite" in one.title):
            for entry in board.entries:
                if entry.label == "oracle" or (entry.is_reference and "blind" not in setting):
                    continue
                mean, low, high = map(percent, entry.interquartile_mean)
                rows.setdefault(board.title, []).append([
                    f"`{entry.label}`",
                    "reference" if entry.is_reference else _setting(setting, entry),
                    mean if low == high else f"{mean} ({low} to {high})",
                    f"{percent(entry.worst_median)} ({entry.worst_task})",
                ])  # fmt: skip
    for title, lines in rows.items():
        header = ["Track, seeds", "Interquartile mean gap (95% interval)", "Worst task's median"]
        yield table([title.capitalize(), *header], lines)


def medians(
    runs: list[Result], title: str, field: str, tasks: Iterable[str], agents: list[str]
) -> str:
    cells = summary.grouped(runs, lambda run: (run.task, run.agent))

    def cell(task: str, agent: str) -> str:
        runs = cells.get((task, agent))
        return percent(summary.median_of(runs, field)) if runs else ""

    return table(
        [title, *agents], ([task, *(cell(task, agent) for agent in agents)] for task in tasks)
    )


if __name__ == "__main__":
    published = load_results(baselines=True).runs
    learners = ["structured", "ppo", "apo", "a2c", "sac", "rvi-sac", "td3", "ddpg", "zero-wait"]
    schedulers = ["structured", "index-dqn", "ppo", "apo", "a2c", "dqn", "whittle", "max-age"]
    waiting, sharing = SUITES["all"] + SUITES["stateful"], SUITES["sources"] + SUITES["crowds"]
    capped = [name for name, task in TASKS.items() if task.get("max_rate")]
    print(
        *leaderboards(published),
        medians(published, "Median gap", "gap", waiting, learners),
        medians(published, "Median gap", "gap", sharing, schedulers),
        medians(published, "Median rate over the cap", "cap_violation", capped, learners),
        sep="\n",
        end="",
    )
