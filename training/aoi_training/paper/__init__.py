"""The paper's figures."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from aoi_gym import files
from aoi_training.paper.charts import charts


def figures(
    out: files.PathLike = "figures", progress: Callable[[Path], None] | None = None
) -> list[Path]:
    """Writes Figures 2, 4 and 6-16 as PNG, each with its data as CSV, and returns the pictures."""
    from aoi_training.paper import drawing
    from aoi_training.pictures import style

    paths = []
    for one in charts():
        path = Path(out) / f"figure-{one.number:02}.png"
        rows = np.column_stack(list(one.columns.values())).tolist()
        files.write_atomically(path.with_suffix(".csv"), files.csv_table(one.columns, rows))
        files.write_atomically(path, style.render(drawing.draw(one), "png"))
        paths.append(path)
        if progress:
            progress(path)
    return paths
