"""The paper's figures."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from aoi_gym.experiment_api import files
from aoi_training.ownership import require_ours
from aoi_training.paper.charts import Chart, charts


def figures(
    out: files.PathLike = "figures", progress: Callable[[Path], None] | None = None
) -> list[Path]:
    """Writes Figures 2, 4 and 6-16 as PNG, each with its data as CSV, and returns the pictures."""
    from aoi_training.paper import drawing
    from aoi_training.pictures import style

    drawn = {Path(out) / f"figure-{one.number:02}.png": one for one in charts()}
    require_ours(drawn)
    require_ours(
        path.with_suffix(".csv") for path, one in drawn.items() if not _is_data_of(path, one)
    )
    for path, one in drawn.items():
        rows = np.column_stack(list(one.columns.values())).tolist()
        files.write_atomically(path.with_suffix(".csv"), files.csv_table(one.columns, rows))
        files.write_atomically(path, style.render(drawing.draw(one), "png"))
        if progress:
            progress(path)
    return list(drawn)


def _is_data_of(picture: Path, chart: Chart) -> bool:
    """Whether the CSV beside a picture has that chart's header."""
    data, header = picture.with_suffix(".csv"), files.csv_table(chart.columns, [])
    if not data.is_file():
        return False
    with data.open("rb") as file:
        return file.read(len(header)) == header
