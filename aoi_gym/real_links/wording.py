"""Describe times and waiting policies in the words of a network engineer."""

import numpy as np

from aoi_gym.real_links.traces.trace import unit_factor
from aoi_gym.waiting.policies import Table


def in_ms(value: float, unit: str | None = "ms") -> str:
    """Format a time that is given in `unit` as milliseconds, such as "0.25 ms" or "1,250 ms".

    If `unit` is None, the time is not converted and no unit is printed.
    """
    value *= unit_factor(unit, "ms") if unit else 1
    digits = f"{value:,.0f}" if 10 <= value < 1e9 else f"{value:.2g}"
    return f"{digits} ms" if unit else digits


def describe_policy(table: Table, unit: str | None) -> str:
    """Describe a waiting policy as an instruction, such as "wait 5 ms after each reply"."""
    if not table.waits.any():
        return "send as soon as each reply is in"
    if np.ptp(table.waits) == 0:
        return f"wait {in_ms(table.waits[0], unit)} after each reply"
    if (level := minimum_interval_of(table)) is not None:
        return f"await each reply, and send at most every {in_ms(level, unit)}"
    return f"wait up to {in_ms(table.waits.max(), unit)} after each reply, depending on its delay"


def minimum_interval_of(table: Table) -> float | None:
    """Return the minimum time between sends that a policy enforces, if that is all it does.

    Such a policy waits max(level - delay, 0), which is the water-filling form of the paper's
    Theorem 4. The result is the level, or None if any wait misses that form by over 5% of the
    level.
    """
    if not table.waits.any() or table.waits[-1]:
        return None
    intervals = table.delays + table.waits
    level = float(np.median(intervals[table.waits > 0]))
    water_filling = (level - table.delays).clip(0)
    return level if np.allclose(table.waits, water_filling, rtol=0, atol=level / 20) else None
