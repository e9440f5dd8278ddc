"""Round the numbers that are stored only to be drawn, which keeps results files small."""

from aoi_gym.agent_api import Array


def rounded(values: Array | list[float]) -> list[float]:
    """Round to four significant digits, which is more than a picture can show."""
    return [float(f"{value:.4g}") for value in values]
