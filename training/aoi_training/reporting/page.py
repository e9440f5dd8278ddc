"""One self-contained page from results."""

import base64
import math
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure

from aoi_agents.registry import REFERENCE
from aoi_gym.arrays import Json
from aoi_gym.errors import printable
from aoi_gym.files import strict_json
from aoi_gym.tasks import TASKS
from aoi_training.pictures import runs as pictures
from aoi_training.pictures import style
from aoi_training.reporting.boards import Board, boards, sections
from aoi_training.results import stats, summary
from aoi_training.results.records import Result, Results

MOST_DRAWN = 24  # tasks, and agents; the tables hold them all
MOST_PAIRED = 12


def html(results: Results) -> str:
    place = {task: n for n, task in enumerate(TASKS)}
    runs = sorted(results.runs, key=lambda run: (place.get(run.task, len(place)), run.task))
    looks = style.looks(run.label for run in runs)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": summary.percent, "json": strict_json, "plain": printable}
    environment.tests["finite"] = math.isfinite
    return environment.get_template("page.html").render(
        results=results,
        tasks={run.task: results.tasks[run.task] for run in runs},
        sections={name: _section(results, own, looks) for name, own in sections(runs).items()},
        looks=looks,
        resumed=sum(run.resumed for run in runs),
        resamples=stats.RESAMPLES,
        most_drawn=MOST_DRAWN,
    )


def _section(results: Results, runs: list[Result], looks: dict[str, Json]) -> Json:
    ranked = boards(runs)
    labels = [entry.label for board in ranked for entry in board.entries]
    labels = list(dict.fromkeys(labels + [run.label for run in runs]))
    tasks = list(dict.fromkeys(run.task for run in runs))
    cells = summary.grouped(runs, lambda run: (run.task, run.label))

    # Of the references only zero-wait is drawn beside learners: the rest would crowd them out.
    has_learners = any(run.track != REFERENCE for run in runs)
    crowd = {run.label for run in runs if run.track == REFERENCE and has_learners} - {"zero-wait"}
    shown = [label for label in labels if label not in crowd][:MOST_DRAWN]
    drawn = [
        run
        for task in tasks[:MOST_DRAWN]
        for label in shown
        for run in cells.get((task, label), [])
    ]
    return {
        "boards": [_board(board, shown, looks) for board in ranked],
        "labels": labels,
        "tasks": tasks,
        "cells": {key: _cell(own) for key, own in cells.items()},
        "curves": has_learners and _image(pictures.grid(results, drawn, looks, "curves")),
        "policies": _image(pictures.grid(results, drawn, looks, "policies")),
        "is_cut": len(tasks) > MOST_DRAWN or len(labels) - len(crowd) > MOST_DRAWN,
    }


def _board(board: Board, shown: list[str], looks: dict[str, Json]) -> Json:
    entries = [entry for entry in board.entries if entry.label in shown]
    paired = entries[:MOST_PAIRED]
    return {
        "title": board.title,
        "entries": board.entries,
        "profiles": _image(pictures.profiles({e.label: e.gaps for e in entries}, looks)),
        "chances": {
            one.label: [stats.probability_of_improvement(one.gaps, other.gaps) for other in paired]
            for one in paired
        },
    }


def _cell(runs: list[Result]) -> Json:
    gaps = summary.gaps(runs)
    middle = float(np.median(gaps))
    return {
        "median": middle,
        "low": gaps.min(),
        "high": gaps.max(),
        "shade": int(np.searchsorted([0.001, 0.01, 0.1], middle)),
        "runs": len(runs),
        "failed": sum(bool(run.error) for run in runs),
        "violation": summary.median_of(runs, "cap_violation"),
    }


def _image(figure: Figure) -> Json:
    """Vector graphics, so that a picture can go from the page into a paper."""
    data = base64.b64encode(style.render(figure, "svg")).decode()
    return {
        "source": f"data:image/svg+xml;base64,{data}",
        "width": round(figure.get_figwidth() * 96),
    }
