"""Measure the time and memory that reading a long log and advising on it take.

Given a file, this script measures that one. Otherwise it writes logs of each format, and runs
itself on each, so that every measurement of peak memory starts from a new process.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import finish, peak_megabytes, seconds, show

import aoi_gym

PACE = 0.01  # seconds
LINES = {
    "numbers": "{delay:.3f}\n",
    "table": "{n},{sent:.3f},{delay:.3f}\n",
    "zeros": "{n},{sent:.3f},{tiny:.6f}\n",  # Delays are zero or a millionth of the pace.
    "json": '{{"ts": {sent:.3f}, "seq": {n}, "rtt_ms": {delay:.3f}}}\n',
    "ping": "[{arrived:.6f}] 64 bytes from 192.0.2.1: icmp_seq={wrapped} ttl=57 "
    "time={delay:.3f} ms\n",
}


def in_new_process(form: str, samples: int) -> list[float]:
    """Write a log in one of the formats of `LINES`, and return the seconds and peak MB for it."""
    delays = 20 * aoi_gym.task("LogNormal").delay.sample(samples, seed=0)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "log.txt"
        with path.open("w") as log:
            log.write("seq,timestamp,delay_ms\n" if form in ("table", "zeros") else "")
            for n, delay in enumerate(delays.tolist(), 1):
                sent = 1.7e9 + PACE * n
                times = {"sent": sent, "arrived": sent + delay / 1000, "tiny": n % 2 * PACE / 1000}
                log.write(LINES[form].format(n=n, wrapped=n % 65536, delay=delay, **times))
        return list(map(float, subprocess.check_output([sys.executable, __file__, path]).split()))


if __name__ == "__main__" and sys.argv[1:]:
    print(seconds(lambda: aoi_gym.advise(aoi_gym.read_trace(sys.argv[1]))), peak_megabytes())
elif __name__ == "__main__":
    for form in LINES:
        quarter, (taken, megabytes) = in_new_process(form, 250_000), in_new_process(form, 10**6)
        show(f"{form}: a million samples, seconds", taken, at_most=20)
        show("  peak MB", megabytes, at_most=1000)
        show("  time over that for a quarter of them", taken / quarter[0], at_most=4.4)
    finish()
