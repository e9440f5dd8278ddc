"""What a report says, before it is set as a page or as LaTeX."""

import math
import re
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from aoi_agents.registry import REFERENCE
from aoi_gym.experiment_api import TASKS
from aoi_training.pictures import runs as pictures
from aoi_training.pictures import style
from aoi_training.pictures.abilities import picture as draw_abilities
from aoi_training.pictures.runs import Looks
from aoi_training.reporting.boards import Board, Entry, boards, sections
from aoi_training.results import abilities, stats, summary
from aoi_training.results.records import Result, Results

MOST_DRAWN = 24  # tasks, and agents; the tables hold them all
MOST_PAIRED = 12
_MOST_SUITES = 4  # in the overview
_DRAWN_REFERENCES = {"zero-wait", "best-threshold", "whittle", "max-age"}
_SHADES = (0.001, 0.01, 0.1)


@dataclass(frozen=True)
class Cell:
    """One agent on one task."""

    median: float
    low: float
    high: float
    runs: int
    failed: int
    violation: float
    regret: float
    by_regret: bool
    unranked: bool
    has_notes: bool

    @property
    def shade(self) -> int:
        return int(np.searchsorted(_SHADES, self.median))


@dataclass(frozen=True)
class Ranking:
    board: Board
    profiles: Figure
    chances: dict[str, list[stats.Estimate]]  # that each agent improves on each


@dataclass(frozen=True)
class Section:
    """One track and budget."""

    name: str
    rankings: list[Ranking]
    labels: list[str]
    tasks: list[str]
    cells: dict[tuple[str, str], Cell]
    final_gaps: Figure
    curves: Figure | None
    policies: Figure
    is_cut: bool

    @property
    def suites(self) -> list[Board]:
        return [ranking.board for ranking in self.rankings[:_MOST_SUITES]]

    def entry(self, board: Board, label: str) -> Entry | None:
        return next((entry for entry in board.entries if entry.label == label), None)

    @property
    def learners(self) -> list[str]:
        """Those whose regret in training is known."""
        known = {label for (_, label), cell in self.cells.items() if not math.isnan(cell.regret)}
        return [label for label in self.labels if label in known]


@dataclass(frozen=True)
class Content:
    results: Results
    tasks: list[str]
    sections: list[Section]
    looks: Looks
    profile: abilities.Profile
    abilities: Figure | None

    @property
    def figures(self) -> dict[str, Figure]:
        """By a name that is safe for a file."""
        found = {"abilities": self.abilities} if self.abilities else {}
        for section in self.sections:
            own = {"final-gaps": section.final_gaps, "curves": section.curves}
            own |= {"policies": section.policies}
            own |= {f"profile-{n}": one.profiles for n, one in enumerate(section.rankings, 1)}
            stem = re.sub(r"[^a-z0-9]+", "-", section.name.replace(",", "").lower())[:60]
            found |= {f"{stem}-{name}": figure for name, figure in own.items() if figure}
        return found


def of(results: Results) -> Content:
    place = {task: n for n, task in enumerate(TASKS)}
    runs = sorted(results.runs, key=lambda r: (place.get(r.task, len(place)), r.task, r.seed))
    looks = style.looks(run.label for run in runs)
    parts = [_section(name, results, own, looks) for name, own in sections(runs).items()]
    profile, tasks = abilities.profile(results), list(dict.fromkeys(run.task for run in runs))
    return Content(
        results, tasks, parts, looks, profile, draw_abilities(profile) if profile.rows else None
    )


def _section(name: str, results: Results, runs: list[Result], looks: Looks) -> Section:
    ranked = boards(runs)
    labels = list(dict.fromkeys(entry.label for board in ranked for entry in board.entries))
    left_off = {label for board in ranked for label in board.duplicates}
    labels += sorted({run.label for run in runs} - left_off - set(labels))
    tasks = list(dict.fromkeys(run.task for run in runs))
    cells = summary.grouped(runs, lambda run: (run.task, run.label))

    # Two references are drawn beside learners: the rest would crowd them out.
    has_learners = any(run.track != REFERENCE for run in runs)
    crowd = {run.label for run in runs if run.track == REFERENCE and has_learners}
    wanted = [label for label in labels if label not in crowd - _DRAWN_REFERENCES]
    shown = wanted[:MOST_DRAWN]
    drawn = [
        run for t in tasks[:MOST_DRAWN] for label in shown for run in cells.get((t, label), [])
    ]
    gaps = {
        board.title: {e.label: e.interquartile_mean for e in board.entries if not e.unranked}
        for board in ranked[:_MOST_SUITES]
    }
    return Section(
        name=name,
        rankings=[_ranking(board, shown, looks) for board in ranked],
        labels=labels,
        tasks=tasks,
        cells={key: _cell(own) for key, own in cells.items()},
        final_gaps=pictures.final_gaps(gaps, labels[:MOST_DRAWN], looks),
        curves=pictures.grid(results, drawn, looks, "curves") if has_learners else None,
        policies=pictures.grid(results, drawn, looks, "policies"),
        is_cut=max(len(tasks), len(wanted)) > MOST_DRAWN,
    )


def _ranking(board: Board, shown: list[str], looks: Looks) -> Ranking:
    entries = [entry for entry in board.entries if entry.label in shown and not entry.unranked]
    paired = entries[:MOST_PAIRED]
    chances = {
        one.label: [stats.probability_of_improvement(one.gaps, other.gaps) for other in paired]
        for one in paired
    }
    profiles = pictures.profiles({e.label: e.gaps for e in entries}, looks, board.gap_name)
    return Ranking(board, profiles, chances)


def _cell(runs: list[Result]) -> Cell:
    gaps = summary.gaps(runs)
    return Cell(
        median=float(np.median(gaps)),
        low=gaps.min(),
        high=gaps.max(),
        runs=len(runs),
        failed=sum(bool(run.error) for run in runs),
        violation=summary.median_of(runs, "cap_violation"),
        regret=summary.median_of(runs, "regret"),
        by_regret=any(run.method == "regret" for run in runs),
        unranked=any(run.unranked for run in runs),
        has_notes=any(run.notes for run in runs),
    )
