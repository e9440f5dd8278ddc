"""The report's figures, which cover many tasks and agents, and fit a journal's page.

Each function draws the agents in the order in which it is given them, and must be called within
`style.themed(journal.FONT_SIZE)`.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from aoi_gym.agent_api import Json
from aoi_training.pictures import agent_looks, curves, final_gaps, schedules, style, waits, whiskers
from aoi_training.pictures.journal import Layout
from aoi_training.results import learning, stats, summary
from aoi_training.results.records import Result
from aoi_training.results.task_record import TaskRecord

_PANEL_HEIGHT, _ROW_HEIGHT = 2.2, 0.19  # These are in inches.
_PROFILE_GAPS = np.geomspace(style.MIN_GAP, 20, 253)
_PROFILE_MARKER_SPACING = 40


@dataclass(frozen=True)
class Overviews:
    """The figures of one section of a report, with what they all share.

    Attributes:
        tasks: The record of each task, by its name.
        looks: The colour, line and marker of each agent.
        layout: The width of the figures, and the agents' labels.
        highlighted: The agents whose names are bold.
        starred: The baselines that had another track or budget, whose names get an asterisk.
    """

    tasks: Mapping[str, TaskRecord]
    looks: agent_looks.Looks
    layout: Layout
    highlighted: set[str]
    starred: Collection[str]

    def learning_curves(self, runs: list[Result]) -> Figure:
        """Draw the gap against training steps, with a panel for each task."""
        return self._by_task(
            runs, {}, lambda axes, _, task_runs: curves.draw_gaps(axes, task_runs, self.looks)
        )

    def logged_values(self, runs: list[Result], name: str) -> Figure:
        """Draw a logged value against training steps, with a panel for each task."""
        runs = [run for run in runs if len(curves.logged_points(run, name))]
        records = [self.tasks[run.task] for run in runs]
        known = {one.against for one in records if learning.optimal_value(one, name) is not None}
        legend = {" or ".join(sorted(known, reverse=True)): waits.OPTIMAL} if known else {}

        def draw(axes: Axes, task: TaskRecord, task_runs: list[Result]) -> None:
            optimal = learning.optimal_value(task, name)
            curves.draw_logged(axes, task_runs, self.looks, name, optimal)

        return self._by_task(runs, legend, draw)

    def policies(self, runs: list[Result]) -> Figure:
        """Draw the policies beside the best known one, for tasks that are all of one kind."""
        records = [self.tasks[run.task] for run in runs]
        if records[0].model == "waiting":
            return self._by_task(runs, waits.LEGEND, partial(waits.draw, looks=self.looks))
        best = " or ".join(dict.fromkeys(record.best_policy_name for record in records))
        legend = {best: Patch(color=style.SAND)}
        return self._by_task(
            runs, legend, partial(schedules.draw_sources, looks=self.looks, field="ages")
        )

    def decisions(self, runs: list[Result]) -> Figure:
        """Draw maps of the decisions on one task: the best policy's, and each agent's."""
        task, mapped = self.tasks[runs[0].task], schedules.mapped_runs(runs)
        legend = schedules.decisions_legend(task, runs) | self._footnote([r.label for r in runs])
        figure, (first, *rest) = self.layout.panels(1 + len(mapped), _PANEL_HEIGHT, legend, 2)
        schedules.draw_decisions(first, task, None)
        first.set_title(task.best_policy_name)
        for axes, (run, which_seed) in zip(rest, mapped, strict=True):
            schedules.draw_decisions(axes, task, run)
            axes.set_title(self._name(run.label, 20) + which_seed)
        return figure

    def profiles(self, gaps: Mapping[str, stats.Gaps], gap_name: str) -> Figure:
        """Draw each agent's performance profile: the share of its runs within each gap."""
        spreads = {label: stats.spread_of(by_task) for label, by_task in gaps.items()}
        legend = whiskers.legend(spreads.values()) | self._legend(gaps)
        figure, (axes,) = self.layout.panels(1, 1.15 * _PANEL_HEIGHT, legend)
        for position, (label, by_task) in enumerate(gaps.items()):
            if label == "oracle":
                continue
            shares, low, high = stats.profile(by_task, _PROFILE_GAPS)
            # Each agent's markers are shifted along, so that they do not cover the others'.
            marked = slice(7 * position % _PROFILE_MARKER_SPACING, None, _PROFILE_MARKER_SPACING)
            look = self.looks[label] | {"drawstyle": "steps-post"}
            at = _PROFILE_GAPS[marked]
            whiskers.draw(axes, at, low[marked], high[marked], look, spreads[label])
            agent_looks.plot(axes, _PROFILE_GAPS, shares, look, markersize=4, markevery=marked)
        style.gap_axis(axes, "x")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlabel=gap_name, ylabel="runs within this gap")
        axes.set(xlim=_PROFILE_GAPS[[0, -1]], ylim=(-0.02, 1.02))
        return figure

    def final_gaps(
        self, gaps: Mapping[str, Mapping[str, stats.Estimate]], labels: list[str]
    ) -> Figure:
        """Draw a row for each agent, in a panel for each set of tasks that `gaps` names."""
        labels = [label for label in labels if label != "oracle"] or labels
        names = [self._name(label, 12 + 12 * self.layout.columns) for label in labels]
        drawn = [board[label] for board in gaps.values() for label in labels if label in board]
        spreads = {gap.spread for gap in drawn if gap.low < gap.high}
        legend = {
            words: {"color": "black", "linestyle": whiskers.LINE_STYLES[spread]}
            for spread, words in whiskers.MEANINGS.items()
            if spread in spreads
        } | self._footnote(labels)
        height = 0.9 + _ROW_HEIGHT * len(labels)
        figure, grid = self.layout.panels(len(gaps), height, legend, 2, style.indent_for(names))
        for axes, (title, board) in zip(grid, gaps.items(), strict=True):
            final_gaps.draw(axes, labels, board, self.looks)
            axes.set(xlim=final_gaps.limits(drawn), xlabel="interquartile mean gap")
            _set_title(axes, title)
            is_leftmost = axes.get_position().x0 == grid[0].get_position().x0
            axes.set_yticks(range(len(labels)), names if is_leftmost else [""] * len(names))
            for label, text in zip(labels, axes.get_yticklabels(), strict=True):
                text.set_fontweight("bold" if label in self.highlighted else "normal")
        return figure

    def _by_task(
        self,
        runs: list[Result],
        legend: Json,
        draw: Callable[[Axes, TaskRecord, list[Result]], None],
    ) -> Figure:
        """Make a figure with a panel for each task, which `draw` fills from that task's runs."""
        by_task = summary.grouped(runs, lambda run: run.task)
        agents = self.layout.ordered(run.label for run in runs)
        legend = legend | whiskers.legend_for(runs) | self._legend(agents)
        height = _PANEL_HEIGHT * (1.3 if len(by_task) == 1 and self.layout.columns == 2 else 1)
        figure, grid = self.layout.panels(len(by_task), height, legend)
        for axes, (task, task_runs) in zip(grid, by_task.items(), strict=True):
            draw(axes, self.tasks[task], task_runs)
            _set_title(axes, task)
        return figure

    def _legend(self, labels: Collection[str]) -> dict[str, Json]:
        agents = {self._name(label): self.looks[label] for label in labels if label != "oracle"}
        return agents | self._footnote(labels)

    def _name(self, label: str, width: int = 40) -> str:
        return self.layout.short_name(label, width) + ("*" if label in self.starred else "")

    def _footnote(self, labels: Collection[str]) -> dict[str, Json]:
        """Return the legend's entry that explains the asterisk, if one of these agents has it."""
        is_needed = any(label in self.starred for label in labels)
        return {"* other track or budget": {"linestyle": "none"}} if is_needed else {}


def _set_title(axes: Axes, title: str) -> None:
    """Give a panel a title, shortened to the panel's width."""
    inches = axes.bbox.width / axes.figure.dpi
    axes.set_title(style.shortened(title, max(int(inches / style.text_width(1)), 12)))
