"""List the figures of a report. Each is drawn only when it is asked for, since drawing is slow."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from aoi_agents.registry import REFERENCE
from aoi_training.pictures import abilities, journal, style
from aoi_training.pictures.overviews import Overviews
from aoi_training.reporting.content import MAX_DRAWN, Content, Section

Drawing = Callable[[], Figure]

_HIGHLIGHTED = {"linewidth": 2.0, "markersize": 5, "zorder": 3}


def planned_figures(content: Content) -> dict[str, Drawing]:
    """Return a function that draws each figure, under a name that is safe for a file."""
    looks = {
        label: look | _HIGHLIGHTED if label in content.highlighted else look
        for label, look in content.looks.items()
    }
    drawings: dict[str, Drawing] = {}
    if content.abilities.rows:
        drawings["abilities"] = partial(abilities.picture, content.abilities, content.layout)
    for section in content.sections:
        overviews = Overviews(
            content.results.tasks,
            looks,
            content.layout,
            content.highlighted,
            section.other_settings,
        )
        drawings |= _section_figures(section, overviews)

    def in_journal_style(draw: Drawing) -> Figure:
        with style.themed(journal.FONT_SIZE):
            return content.layout.typeset(draw(), looks)

    return {name: partial(in_journal_style, draw) for name, draw in drawings.items()}


def _section_figures(section: Section, overviews: Overviews) -> dict[str, Drawing]:
    runs, slug = section.drawn_runs, section.slug
    means = {
        board.title: {
            one.label: one.interquartile_mean for one in board.entries if not one.unranked
        }
        for board in section.overview_boards
    }
    drawings: dict[str, Drawing] = {
        f"{slug}-final-gaps": partial(overviews.final_gaps, means, section.labels[:MAX_DRAWN])
    }
    if any(run.track != REFERENCE for run in runs):
        drawings[f"{slug}-curves"] = partial(overviews.learning_curves, runs)
    for name, figure in section.logged.items():
        drawings[figure] = partial(overviews.logged_values, runs, name)
    if runs:
        drawings[f"{slug}-policies"] = partial(overviews.policies, runs)
    for task, figure in section.mapped_tasks.items():
        drawings[figure] = partial(overviews.decisions, [run for run in runs if run.task == task])
    for number, board in enumerate(section.boards, 1):
        entries = filter(None, map(board.entry, section.drawn))
        gaps = {entry.label: entry.gaps for entry in entries if not entry.unranked}
        drawings[f"{slug}-profile-{number}"] = partial(overviews.profiles, gaps, board.gap_name)
    return drawings
