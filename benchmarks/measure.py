"""What the benchmarks share: measuring time and memory, and checking figures against targets."""

import resource
import sys
import time
from collections.abc import Callable

_missed: list[str] = []


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Time a function. The shortest of the repeats is the one that was disturbed least."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def peak_megabytes() -> float:
    """Return the most memory that this process has used so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)  # macOS counts bytes, Linux KB.


def show(
    name: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print a figure, and say whether it meets its target if it has one."""
    verdict = ""
    if at_least is not None or at_most is not None:
        is_met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        target = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
        verdict = f"{'met' if is_met else 'MISSED'}: {target}"
        if not is_met:
            _missed.append(name)
    decimals = 0 if value >= 100 else 2
    print(f"{name:62}{value:>14,.{decimals}f}  {verdict}", flush=True)


def finish() -> None:
    """Exit, with an error that lists the missed targets if there were any."""
    sys.exit(f"missed: {'; '.join(_missed)}" if _missed else 0)
