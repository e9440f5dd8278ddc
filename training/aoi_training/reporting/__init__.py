"""The report: one HTML page, with its data as CSV and JSON, LaTeX tables, and PDF figures."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from aoi_gym import InputError
from aoi_gym.experiment_api import PathLike, write_atomically
from aoi_training.ownership import require_ours
from aoi_training.results.learning import learning_csv
from aoi_training.results.records import Results


def report(
    results: Results,
    out: PathLike = "report",
    *,
    columns: int = 2,
    order: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
    math: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Path:
    r"""Write a report that opens offline, with its tables and figures ready for a paper.

    Beside `report.html` go `report.csv` and `report.json` with every run, `learning.csv` with the
    learning curves and logged values, `report.tex`, and a PDF of each figure in `report-figures/`.
    If the results include the published baselines as well as your own runs, the page opens with
    your agents among the baselines on your tasks, and the other baselines are folded away.

    Args:
        results: What `bench`, `compare` or `load_results` returned.
        out: A folder, or the path of the page itself.
        columns: The width of the figures, as 1 column (3.5 inches) or 2 columns (7.16 inches) of a
            journal's page.
        order: The labels of the agents that come first in figures and tables. Leaderboards stay
            sorted by their gaps.
        labels: The text to show for some agents, by their labels. The CSV and JSON files keep the
            original labels.
        math: Whether to typeset what an agent's label has between dollar signs, as in
            `SMART ($\epsilon$=0.5)`. Otherwise every label is plain text.
        progress: A function that is called with the number of figures drawn, and their total.

    Returns:
        The path of the page.

    Raises:
        InputError: If there are no runs, `order` or `labels` names an agent that has none, a
            formula cannot be typeset, or a file in the way was not written by aoi-gym.

    Example:
        >>> results = aoi_training.bench(["TwoState"], ["zero-wait"], seeds=1, jobs=1)
        >>> aoi_training.report(results, "paper", columns=1, labels={"zero-wait": "No wait"}).name
        'report.html'
    """
    # These import Matplotlib, which is too slow to load for commands that draw nothing.
    from aoi_training.pictures import style
    from aoi_training.pictures.journal import Layout
    from aoi_training.reporting import templates
    from aoi_training.reporting.content import content_of
    from aoi_training.reporting.figures import planned_figures

    if not results.runs:
        raise InputError("these results hold no runs, so there is nothing to report")
    layout = Layout(columns, order, labels or {}, math)
    layout.check(run.label for run in results.runs)
    content = content_of(results, layout)
    figures = planned_figures(content)

    page = Path(out) if Path(out).suffix.lower() in (".html", ".htm") else Path(out) / "report.html"
    pdfs = {name: figures_folder(page) / f"{name}.pdf" for name in figures}
    beside = [page.with_suffix(suffix) for suffix in (".csv", ".json", ".tex")]
    require_ours([page, *beside, learning_path(page), *pdfs.values()])

    svgs = {}
    for done, (name, draw) in enumerate(figures.items()):
        if progress:
            progress(done, len(figures))
        figure = draw()
        svgs[name] = style.render(figure, "svg")
        write_atomically(pdfs[name], style.render(figure, "pdf"))
    if progress:
        progress(len(figures), len(figures))
    write_atomically(page, templates.html(content, svgs).encode(errors="replace"))
    write_atomically(page.with_suffix(".tex"), templates.latex(content).encode(errors="replace"))
    write_atomically(learning_path(page), learning_csv(results.runs))
    results.save_csv(page.with_suffix(".csv"))
    results.save(page.with_suffix(".json"))
    return page


def figures_folder(page: Path) -> Path:
    """Return the folder of a report's PDF figures."""
    return page.with_name(f"{page.stem}-figures")


def learning_path(page: Path) -> Path:
    """Return the file of a report's learning curves. Two pages in a folder each have their own."""
    return page.with_name("learning.csv" if page.stem == "report" else f"{page.stem}-learning.csv")
