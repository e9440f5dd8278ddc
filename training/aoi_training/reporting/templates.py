"""A report's content, set as one self-contained page and as LaTeX. Users' text stays text."""

import base64
import math
import unicodedata
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from aoi_gym.experiment_api import RESAMPLES, printable, strict_json
from aoi_training.ownership import SIGNATURE
from aoi_training.pictures import style
from aoi_training.pictures.abilities import MOST_ROWS
from aoi_training.reporting.content import MOST_DRAWN, Content
from aoi_training.results import summary

_TEX = {c: f"\\{c}" for c in "#$%&_{}"} | {c: f"{{{c}}}" for c in "[]*"}
_TEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\u221e": r"$\infty$"}


def html(content: Content) -> str:
    runs = content.results.runs
    return _render(
        "page.html",
        content,
        {"autoescape": True},
        resumed=sum(run.resumed for run in runs),
        presets={run.settings_key: run.label for run in runs},
        resamples=RESAMPLES,
        most_drawn=MOST_DRAWN,
        most_rows=MOST_ROWS,
        noted=summary.notes(runs),
    )


def latex(content: Content) -> str:
    """Every value is escaped as it is set. The template's own marks are angle brackets."""
    marks = {"block_start_string": "<%", "block_end_string": "%>", "comment_start_string": "<#"}
    marks |= {"variable_start_string": "<<", "variable_end_string": ">>"}
    return _render("tables.tex", content, marks | {"finalize": _tex}, signature=SIGNATURE)


def _render(name: str, content: Content, options: dict[str, Any], **more: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        **options,
    )
    environment.filters |= {"percent": summary.percent, "json": strict_json, "plain": printable}
    environment.filters |= {"svg": _svg, "amount": summary.amount, "setting": summary.setting}
    environment.tests["finite"] = math.isfinite
    return environment.get_template(name).render(**vars(content), **more)


def _tex(value: object) -> str:
    """What pdfLaTeX has no glyph for is spelled as its code point."""
    text = unicodedata.normalize("NFC", printable(str(value)))
    return "".join(_TEX.get(c, c if ord(c) < 256 else f"U+{ord(c):04X}") for c in text)


def _svg(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(style.render(figure, "svg")).decode()
