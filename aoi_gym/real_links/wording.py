"""Times and waiting policies, as a network engineer would say them."""

import numpy as np

from aoi_gym.real_links.traces.trace import factor
from aoi_gym.waiting.policies import Table


def in_ms(value: float, unit: str | None = "ms") -> str:
    """To two or three digits. With no unit, the bare number."""
    value *= factor(unit, "ms") if unit else 1
    digits = f"{value:,.0f}" if 10 <= value < 1e9 else f"{value:.2g}"
    return f"{digits} ms" if unit else digits


def rule_of(table: Table, unit: str | None) -> str:
    """Where the delay and the wait add up to one time, the table is a least interval."""
    if not table.waits.any():
        return "send as soon as each reply is in"
    if np.ptp(table.waits) == 0:
        return f"wait {in_ms(table.waits[0], unit)} after each reply"
    if (level := least_interval(table)) is not None:
        return f"await each reply, and send at most every {in_ms(level, unit)}"
    return f"wait up to {in_ms(table.waits.max(), unit)} after each reply, by its delay"


def least_interval(table: Table) -> float | None:
    """The time that delay and wait add up to, within a twentieth, if there is one."""
    if not table.waits.any() or table.waits[-1]:
        return None
    level = float(np.median((table.delays + table.waits)[table.waits > 0]))
    filled = (level - table.delays).clip(0)
    return level if np.allclose(table.waits, filled, rtol=0, atol=level / 20) else None
