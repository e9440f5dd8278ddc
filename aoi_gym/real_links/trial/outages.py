"""Find the periods of a trial in which the server did not answer.

An outage is a run of consecutive lost probes that is too long to be ordinary packet loss. Whichever
senders had their turn during one get huge ages, which say nothing about how they send.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.common.aliases import Array

# Independent losses produce a false outage in at most this share of trials.
_FALSE_ALARMS = 0.01
# The last probes count as unanswered after twice the longest delay, plus this many ms.
_GRACE = 50
_MIN_REPORTED = 1000  # An outage that ends within this many ms is an ordinary stall.


class Outage(NamedTuple):
    """The time from the first probe of a run of losses to the next probe that was answered."""

    start: float
    end: float
    is_final: bool  # Whether no later probe was answered. Then it ends with the trial.


def find_outages(sent: Array, delays: Array, now: float) -> list[Outage]:
    """Return the outages in order, given the send time and delay of every probe up to `now`.

    All times are in ms, and a NaN delay is a loss. If no probe was answered there is no outage,
    since `running` refuses a server that never answers.
    """
    lost = np.isnan(delays)
    if lost.all():
        return []
    total_lost = int(lost.sum())
    min_final = 2 * float(np.nanmax(delays)) + _GRACE
    times = np.append(sent, now)
    outages = []
    # Each row holds the index of the first probe of a run of losses, and the index after its last.
    runs = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in runs:
        length = stop - first
        # Laplace's rule estimates the probability of a loss from the probes outside this run.
        loss_rate = (total_lost - length + 1) / (len(lost) - length + 2)
        is_improbable = length * np.log(loss_rate) < np.log(_FALSE_ALARMS / len(lost))
        outage = Outage(float(times[first]), float(times[stop]), bool(stop == len(lost)))
        min_duration = min_final if outage.is_final else _MIN_REPORTED
        if is_improbable and outage.end - outage.start >= min_duration:
            outages.append(outage)
    return outages


def describe_recovered(outages: list[Outage]) -> list[str]:
    """Return a note on the outages after which the server answered again, if there were any.

    Such outages stay in the results, since the connection or even a sender may have caused them.
    """
    recovered = [outage for outage in outages if not outage.is_final]
    if not recovered:
        return []
    longest = max(recovered, key=lambda outage: outage.end - outage.start)
    others = f", the longest of {len(recovered)} outages" if len(recovered) > 1 else ""
    return [
        f"the other end fell silent from {longest.start / 1000:.1f} s to "
        f"{longest.end / 1000:.1f} s{others}; this counts against the senders that had a turn "
        "then, so run the trial again if the server was at fault"
    ]
