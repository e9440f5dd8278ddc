"""The report: one HTML page, with the same results as CSV and JSON beside it."""

from pathlib import Path

from aoi_gym.files import PathLike, write_atomically
from aoi_training.results.records import Results


def report(results: Results, out: PathLike = "report") -> Path:
    """Writes the three files and returns the page. `out` is a folder, or the page's own path."""
    from aoi_training.reporting.page import html  # matplotlib and scipy.stats are slow to import

    page = Path(out) if Path(out).suffix.lower() in (".html", ".htm") else Path(out) / "report.html"
    write_atomically(page, html(results).encode(errors="replace"))
    results.save_csv(page.with_suffix(".csv"))
    results.save(page.with_suffix(".json"))
    return page
