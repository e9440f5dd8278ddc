"""Helpers for the frames that environments render.

This module loads Matplotlib, which is slow, so import it only when a frame is needed.
"""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray


def blank() -> Figure:
    """Return an empty figure of 640 x 320 pixels."""
    return Figure(figsize=(6.4, 3.2), dpi=100)


def pixels(figure: Figure) -> NDArray[np.uint8]:
    """Draw a figure as an RGB array."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
