"""Stored numbers, as short as a picture allows."""

from aoi_gym.agent_api import Array


def rounded(values: Array | list[float]) -> list[float]:
    """To the four digits that a picture can use."""
    return [float(f"{value:.4g}") for value in values]
