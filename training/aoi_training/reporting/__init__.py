"""The report: one HTML page, its runs as CSV and JSON, its tables as LaTeX, its figures as PDF."""

from pathlib import Path

from aoi_gym.experiment_api import PathLike, write_atomically
from aoi_training.ownership import require_ours
from aoi_training.results.records import Results


def report(results: Results, out: PathLike = "report") -> Path:
    """Writes the files and returns the page. `out` is a folder, or the page's own path."""
    from aoi_training.pictures import style  # matplotlib is slow to import
    from aoi_training.reporting import content, templates

    page = Path(out) if Path(out).suffix.lower() in (".html", ".htm") else Path(out) / "report.html"
    require_ours([page, *(page.with_suffix(suffix) for suffix in (".csv", ".json", ".tex"))])
    parts = content.of(results)
    figures = {figures_folder(page) / f"{name}.pdf": one for name, one in parts.figures.items()}
    require_ours(figures)
    write_atomically(page, templates.html(parts).encode(errors="replace"))
    write_atomically(page.with_suffix(".tex"), templates.latex(parts).encode(errors="replace"))
    results.save_csv(page.with_suffix(".csv"))
    results.save(page.with_suffix(".json"))
    for path, figure in figures.items():
        write_atomically(path, style.render(figure, "pdf"))
    return page


def figures_folder(page: Path) -> Path:
    return page.with_name(f"{page.stem}-figures")
