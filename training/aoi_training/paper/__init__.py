"""Reproducing the figures of Sun et al. (2017), "Update or Wait: How to Keep Your Data Fresh".

`charts.py` computes their data, and `drawing.py` draws it.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from aoi_gym.experiment_api import files
from aoi_training.ownership import require_ours
from aoi_training.paper.charts import Chart, charts


def figures(
    out: files.PathLike = "figures", progress: Callable[[Path], None] | None = None
) -> list[Path]:
    """Compute Figures 2, 4 and 6 to 16 of the paper, and save each as PNG with its data as CSV.

    Args:
        out: The folder for the files, which are named like `figure-02.png` and `figure-02.csv`.
        progress: A function that is called with the path of each picture once it is saved.

    Returns:
        The paths of the pictures.

    Raises:
        InputError: If a file that aoi-gym did not write would be replaced. Nothing is written then.

    Example:
        >>> paths = aoi_training.figures("figures")  # doctest: +SKIP
        >>> paths[0].name  # doctest: +SKIP
        'figure-02.png'
    """
    from aoi_training.paper import drawing  # These two load matplotlib.
    from aoi_training.pictures import style

    pictures = {Path(out) / f"figure-{chart.number:02}.png": chart for chart in charts()}
    tables = {path.with_suffix(".csv"): chart for path, chart in pictures.items()}
    require_ours(pictures)
    require_ours(path for path, chart in tables.items() if not _has_header_of(path, chart))
    for path, chart in pictures.items():
        rows = np.column_stack(list(chart.columns.values())).tolist()
        files.write_atomically(path.with_suffix(".csv"), files.csv_table(chart.columns, rows))
        files.write_atomically(path, style.render(drawing.draw(chart), "png"))
        if progress:
            progress(path)
    return list(pictures)


def _has_header_of(path: Path, chart: Chart) -> bool:
    """Return whether a file starts with a chart's CSV header, which shows that we wrote it."""
    if not path.is_file():
        return False
    header = files.csv_table(chart.columns, [])
    with path.open("rb") as file:
        return file.read(len(header)) == header
