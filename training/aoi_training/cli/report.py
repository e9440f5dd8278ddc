"""The `report` command."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import aoi_training
from aoi_gym import InputError
from aoi_gym.agent_api import short_repr
from aoi_training.cli import options, output
from aoi_training.reporting import figures_folder, learning_path

# A label such as "ppo (gamma=0.9, n_steps=64)" has commas of its own, within its brackets.
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(]*\))")


def report(
    sources: Annotated[
        list[Path] | None, Argument(metavar="[DIR]...", help="Folders of runs, or results files.")
    ] = None,
    baselines: Annotated[bool, Option("--baselines", help="Add the published baselines.")] = False,
    out: Annotated[
        Path | None, Option(help="A folder, or a page's name. [default: the only DIR, or report/]")
    ] = None,
    columns: Annotated[
        int, Option(help="The figures' width: 1 or 2 columns of a journal's page.")
    ] = 2,
    order: Annotated[
        str | None, Option(metavar="AGENTS", help="The agents that come first, with commas.")
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option("--label", metavar="AGENT=TEXT", help="What to call an agent; may be repeated."),
    ] = None,
    math: Annotated[
        bool, Option("--math", help="Typeset what labels have between dollar signs.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Merge saved results into one HTML page, with CSV, LaTeX and PDF beside it."""
    sources = sources or []
    results = aoi_training.load_results(*sources, baselines=baselines)
    agents = {run.label for run in results.runs}
    is_one_folder = len(sources) == 1 and sources[0].is_dir()
    with output.progress("figures") as update:
        page = aoi_training.report(
            results,
            out or (sources[0] if is_one_folder else "report"),
            columns=columns,
            order=[
                one.strip() for one in _COMMA_OUTSIDE_BRACKETS.split(order or "") if one.strip()
            ],
            labels=dict(_agent_and_text(label, agents) for label in labels or []),
            math=math,
            progress=lambda done, total: update(
                done, total, f"drawing figure {done + 1} of {total}" if done < total else ""
            ),
        )
    written = {
        "runs": len(results.runs),
        "failed": len(results.failed),
        "report": str(page),
        "csv": str(page.with_suffix(".csv")),
        "learning": str(learning_path(page)),
        "latex": str(page.with_suffix(".tex")),
        "figures": str(figures_folder(page)),
    }
    if as_json:
        return output.document(written)
    output.facts(written.items())


def _agent_and_text(label: str, agents: set[str]) -> tuple[str, str]:
    """Split AGENT=TEXT. Both sides may have an equals sign, so the known agents decide where."""
    matching = [agent for agent in agents if label.startswith(f"{agent}=")]
    agent = max(matching, key=len, default=label.partition("=")[0])
    text = label[len(agent) + 1 :].strip()
    if not text:
        raise InputError(f"cannot read --label {short_repr(label)}; write AGENT=TEXT")
    return agent.strip(), text
