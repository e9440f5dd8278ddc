"""The `report` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import aoi_training
from aoi_training.cli import options, output
from aoi_training.reporting import figures_folder, learning_path


def report(
    sources: Annotated[
        list[Path] | None, Argument(metavar="[DIR]...", help="Folders of runs, or results files.")
    ] = None,
    baselines: Annotated[bool, Option("--baselines", help="Add the published baselines.")] = False,
    out: Annotated[
        Path | None, Option(help="A folder, or a page's name. [default: the only DIR, or report/]")
    ] = None,
    columns: options.Columns = 2,
    order: options.Order = None,
    labels: options.Labels = None,
    math: options.Math = False,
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
            order=options.order_of(order),
            labels=options.labels_of(labels, agents),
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
    published = sum(run.published for run in results.runs)
    if 0 < published < len(results.runs):
        written["runs"] = f"{len(results.runs) - published:,} of yours, and {published:,} published"
    output.facts(written.items())
