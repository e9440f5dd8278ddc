"""Decide what a report says, before it is written as a web page or as LaTeX."""

import math
import re
from dataclasses import dataclass, replace

from aoi_agents.registry import REFERENCE
from aoi_gym.experiment_api import TASKS
from aoi_training.pictures import agent_looks
from aoi_training.pictures.journal import Layout
from aoi_training.reporting.boards import Board, boards, sections
from aoi_training.results import summary
from aoi_training.results.abilities import AbilityTable, ability_table
from aoi_training.results.records import Result, Results
from aoi_training.results.summary import TaskSummary

MAX_DRAWN = 24
"""The maximum number of tasks, and of agents, in a figure. The tables hold them all."""

MAX_LOGGED = 12
"""The maximum number of logged series that get a figure. `learning.csv` holds them all."""

_MAX_OVERVIEW_BOARDS = 4
_MAX_MAPPED_TASKS = 4
_DRAWN_BASELINES = 3  # More published learners than this would hide the user's own.
_DRAWN_REFERENCES = {"zero-wait", "best-threshold", "whittle", "lagrangian", "max-age"}


@dataclass(frozen=True)
class Section:
    """The part of a report about one kind of problem (waiting or scheduling), track and budget.

    Attributes:
        name: Its heading.
        runs: Its runs, including the reference policies and baselines on its tasks.
        boards: Its leaderboards.
        labels: Its agents, in the order of tables and legends.
        drawn: The agents that the figures with curves show.
        tasks: Its tasks.
        cells: The summary for each pair of a task and an agent's label.
        other_settings: For each baseline whose track or budget differs from the section's, its
            own track and budget in words.
    """

    name: str
    runs: list[Result]
    boards: list[Board]
    labels: list[str]
    drawn: list[str]
    tasks: list[str]
    cells: dict[tuple[str, str], TaskSummary]
    other_settings: dict[str, str]

    def row(self, task: str, labels: list[str]) -> list[TaskSummary | None]:
        """Return these agents' summaries on a task, with None for each that did not run it."""
        return [self.cells.get((task, label)) for label in labels]

    @property
    def slug(self) -> str:
        """The start of the file names of its figures."""
        return slug(self.name.replace(",", ""))

    @property
    def overview_boards(self) -> list[Board]:
        """The boards that stand side by side in the figure and the table of final gaps."""
        return self.boards[:_MAX_OVERVIEW_BOARDS]

    @property
    def learners(self) -> list[str]:
        """The agents whose regret in training is known."""
        known = {label for (_, label), cell in self.cells.items() if not math.isnan(cell.regret)}
        return [label for label in self.labels if label in known]

    @property
    def drawn_runs(self) -> list[Result]:
        """The runs that the figures with curves show, by task and then in the agents' order."""
        groups = summary.grouped(self.runs, lambda run: (run.task, run.label))
        keys = [(task, label) for task in self.tasks[:MAX_DRAWN] for label in self.drawn]
        return [run for key in keys for run in groups.get(key, [])]

    @property
    def logged(self) -> dict[str, str]:
        """The name of the figure for each value that an agent logged, with gain and price first."""
        names = {
            name
            for run in self.drawn_runs
            for name, points in run.logged.items()
            if any(math.isfinite(value) for _, value in points)
        }
        ordered = sorted(names, key=lambda name: (name not in ("gain", "price"), name))
        return self._figure_names("logged", ordered[:MAX_LOGGED])

    @property
    def mapped_tasks(self) -> dict[str, str]:
        """The name of the figure for each task whose decisions are drawn as a map."""
        tasks = dict.fromkeys(run.task for run in self.drawn_runs if run.picks)
        return self._figure_names("decisions", list(tasks)[:_MAX_MAPPED_TASKS])

    def _figure_names(self, kind: str, subjects: list[str]) -> dict[str, str]:
        """Give each subject a figure's name of its own, even if two have the same slug."""
        figures: dict[str, str] = {}
        for name in subjects:
            figure = f"{self.slug}-{kind}-{slug(name)}"
            figures[name] = f"{figure}-{len(figures)}" if figure in figures.values() else figure
        return figures


@dataclass(frozen=True)
class Content:
    """Everything that a report shows.

    Attributes:
        results: All the runs.
        layout: The user's choices for the figures and labels.
        looks: The colour, line and marker of each agent.
        tasks: The names of all tasks, with the built-in ones first.
        sections: The main sections, which have figures.
        abilities: The abilities of the agents in those sections, on their tasks.
        highlighted: The user's own agents, if they stand among published baselines.
        folded_sections: In that case, sections with all the baselines, which have only tables.
        code_versions: For each user's agent, its runs by the version of its code.
    """

    results: Results
    layout: Layout
    looks: agent_looks.Looks
    tasks: list[str]
    sections: list[Section]
    abilities: AbilityTable
    highlighted: set[str]
    folded_sections: list[Section]
    code_versions: dict[str, dict[str, list[Result]]]


def content_of(results: Results, layout: Layout) -> Content:
    """Arrange results into sections, with the user's own runs before any published baselines."""
    position = {task: n for n, task in enumerate(TASKS)}
    runs = sorted(results.runs, key=lambda r: (position.get(r.task, math.inf), r.task, r.seed))
    published = [run for run in runs if run.published]
    own = [run for run in runs if not run.published]
    if not (own and published):  # With only one kind of run, there is nothing to set apart.
        own, published = runs, []

    main = []
    for name, group in sections(own).items():
        tasks = {run.task for run in group}
        main.append(_section(name, group, [run for run in published if run.task in tasks], layout))
    folded = []
    if published:
        # A published reference that the user also ran was loaded only once, as the user's.
        published_tasks = {run.task for run in published}
        shared = [run for run in own if run.track == REFERENCE and run.task in published_tasks]
        baselines = sections([run for run in runs if run.published] + shared)
        folded = [_section(name, group, [], layout) for name, group in baselines.items()]

    own_tasks = {run.task for run in own}
    on_own_tasks = replace(results, runs=[run for run in runs if run.task in own_tasks])
    own_learners = {run.label for run in own if run.track != REFERENCE}
    return Content(
        results=results,
        layout=layout,
        looks=agent_looks.choose(run.label for run in runs),
        tasks=list(dict.fromkeys(run.task for run in runs)),
        sections=main,
        abilities=ability_table(on_own_tasks),
        highlighted=own_learners if published else set(),
        folded_sections=folded,
        code_versions=_code_versions(runs),
    )


def slug(name: str) -> str:
    """Turn a name into a part of a file name."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower())[:60]


def _section(name: str, own: list[Result], baselines: list[Result], layout: Layout) -> Section:
    """Build a section from its own runs, and from any baselines to compare them with."""
    runs = own + baselines
    leaderboards = boards(runs)
    by_rank = dict.fromkeys(entry.label for board in leaderboards for entry in board.entries)
    left_off = {label for board in leaderboards for label in board.duplicates} - by_rank.keys()
    labels = [*by_rank, *sorted({run.label for run in runs} - left_off - by_rank.keys())]
    own_learners = {run.label for run in own if run.track != REFERENCE}
    if baselines:
        labels.sort(key=lambda label: label not in own_learners)
    labels = layout.ordered(labels)

    settings = {run.label: summary.setting(run.track, run.steps) for run in runs}
    baseline_learners = {run.label for run in baselines if run.track != REFERENCE}
    best_baselines = [label for label in labels if label in baseline_learners][:_DRAWN_BASELINES]
    wanted = {*(own_learners or {run.label for run in own}), *best_baselines, *layout.order}
    own_setting = settings[own[0].label]
    return Section(
        name=name,
        runs=runs,
        boards=leaderboards,
        labels=labels,
        drawn=[label for label in labels if label in wanted | _DRAWN_REFERENCES][:MAX_DRAWN],
        tasks=list(dict.fromkeys(run.task for run in own)),
        cells=summary.task_summaries(runs),
        other_settings={
            label: settings[label] for label in baseline_learners if settings[label] != own_setting
        },
    )


def _code_versions(runs: list[Result]) -> dict[str, dict[str, list[Result]]]:
    """Group the runs of each user's agent by its code's version, which is "" in older releases."""
    return {
        label: summary.grouped(group, lambda run: run.code_version)
        for label, group in summary.grouped(runs, lambda run: run.label).items()
        if any(run.code_version for run in group)
    }
