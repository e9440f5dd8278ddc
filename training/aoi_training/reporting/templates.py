"""Write a report's content as one self-contained web page and as LaTeX. Users' text stays text."""

import base64
import math
import re
import unicodedata
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from aoi_gym.experiment_api import RESAMPLES, printable, strict_json
from aoi_training.ownership import SIGNATURE
from aoi_training.pictures import abilities, journal
from aoi_training.reporting.content import MAX_DRAWN, MAX_LOGGED, Content
from aoi_training.results import stats, summary
from aoi_training.results.records import Result

_TEX_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # These have a meaning after \\.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\u221e": r"$\infty$",
}
# LaTeX is full of braces, so its template uses angle brackets.
_TEX_DELIMITERS = {
    "block_start_string": "<%",
    "block_end_string": "%>",
    "variable_start_string": "<<",
    "variable_end_string": ">>",
    "comment_start_string": "<#",
}
_UNESCAPED_DOLLAR = re.compile(r"(?<!\\)\$")


class _Latex(str):
    """Text that is LaTeX already, and so is not escaped."""


def html(content: Content, svgs: Mapping[str, bytes]) -> str:
    """Return the web page, with each figure embedded from its SVG."""
    runs = content.results.runs
    return _render(
        "page.html",
        content,
        {"autoescape": True},
        images={name: _data_url(svg) for name, svg in svgs.items()},
        formula=cache(lambda name: _data_url(journal.formula_svg(name))),
        ability_colours=abilities.colours,
        is_winner=stats.is_winner,
        seeds_by_task=_seeds_by_task,
        own_runs=sum(not run.published for run in runs),
        resumed=sum(run.resumed for run in runs),
        presets={run.settings_key: run.label for run in runs},
        warnings=summary.notes(runs),
        resamples=RESAMPLES,
        max_drawn=MAX_DRAWN,
        max_logged=MAX_LOGGED,
    )


def latex(content: Content) -> str:
    """Return the LaTeX tables. Every value is escaped, except formulas that the user asked for."""

    def agent(label: str) -> str:
        name = content.layout.name(label)
        return _with_formulas(name) if content.layout.is_typeset(name) else name

    options = _TEX_DELIMITERS | {"finalize": _escaped}
    return _render("tables.tex", content, options, signature=SIGNATURE, agent=agent)


def _render(template: str, content: Content, options: dict[str, Any], **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        **options,
    )
    environment.filters |= {
        "amount": summary.amount,
        "counted": summary.counted,
        "json": strict_json,
        "percent": summary.percent,
        "plain": printable,
        "setting": summary.setting,
        "spread": summary.spread_in_words,
    }
    environment.tests["finite"] = math.isfinite
    environment.globals |= vars(content) | values | {"min_seeds": stats.MIN_SEEDS}
    return environment.get_template(template).render()


def _seeds_by_task(runs: list[Result]) -> str:
    """List runs as in "TwoState: seeds 0, 1; Stair: seed 0"."""
    parts = []
    for task, group in summary.grouped(runs, lambda run: run.task).items():
        seeds = ", ".join(str(run.seed) for run in group)
        parts.append(f"{task}: {'seeds' if len(group) > 1 else 'seed'} {seeds}")
    return "; ".join(parts)


def _escaped(value: object) -> str:
    """Escape text for LaTeX. A character that pdfLaTeX lacks is written as its code point."""
    if isinstance(value, _Latex):
        return value
    text = unicodedata.normalize("NFC", printable(str(value)))
    return "".join(_TEX_ESCAPES.get(c, c if ord(c) < 256 else f"U+{ord(c):04X}") for c in text)


def _with_formulas(name: str) -> _Latex:
    """Escape a name except between its dollar signs, where `Layout.check` has parsed it."""
    parts = _UNESCAPED_DOLLAR.split(name)
    parts[::2] = [_escaped(text.replace(r"\$", "$")) for text in parts[::2]]
    return _Latex("$".join(parts))


def _data_url(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
