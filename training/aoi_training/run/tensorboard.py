"""Writing a run's learning curve and its logged series to TensorBoard."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aoi_gym import InputError

_FILE_SUFFIX = ".aoi-gym"  # This tells our event files from any that the agent writes itself.


def summary_writer_class() -> Any:
    """Import torch's `SummaryWriter`, or raise an `InputError` that says what to install."""
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise InputError("TensorBoard is an extra; add it with pip install tensorboard") from None
    return SummaryWriter


class TensorBoardLog:
    """A run's event file, in which each point appears once.

    It replaces the log of any earlier attempt at the run. A resumed run loses nothing by that,
    because its checkpoint has all its points, which are written again.

    Args:
        folder: The folder for the event file.
    """

    def __init__(self, folder: Path) -> None:
        for earlier in folder.glob(f"events.out.tfevents.*{_FILE_SUFFIX}"):
            earlier.unlink()
        # `purge_step` hides the points in the files of earlier releases, which have no suffix.
        self._writer = summary_writer_class()(folder, purge_step=0, filename_suffix=_FILE_SUFFIX)
        self._last_step: dict[str, int] = {}

    def update(self, series: Mapping[str, Iterable[tuple[int, float]]]) -> None:
        """Write each named series' (steps, value) points, skipping any that are written already."""
        for name, points in series.items():
            for steps, value in points:
                if steps > self._last_step.get(name, -1):
                    self._writer.add_scalar(name, value, steps)
                    self._last_step[name] = steps

    def close(self) -> None:
        """Flush and close the event file."""
        self._writer.close()
