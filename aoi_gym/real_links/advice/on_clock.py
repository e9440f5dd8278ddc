"""Replay a log on its clock: an update gets the delay, or the loss, of the next probe sent.

A probe is one measured packet in the log, and the log's clock is the time at which each was sent.
An update is a packet of the simulated sender, which awaits each reply and may then wait.

Most connections are slow for a period of time, not for a number of packets. A stall that holds up
200 probes delays only one update of such a sender. Giving each update the next delay in the log,
as `in_sequence` does, would count that stall 200 times.

A simulated sender visits a probe when one of its updates gets that probe's delay. If the probes are
frequent it skips most of them, and if they are rare it visits each with several updates.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.penalties import Penalty
from aoi_gym.real_links.advice import clock_model
from aoi_gym.real_links.advice.backtest import ZERO_WAIT
from aoi_gym.waiting.fitting import Objective
from aoi_gym.waiting.policies import Table

_BINS = (1, 4, 12)  # The numbers of bins of delays for which policies are proposed.
# Several senders are pooled, within these limits on the work. See `_skewed_copies`.
_MAX_SENDERS = 32
_MAX_TOTAL_VISITS = 80_000
_MAX_CLOCK_SKEW = 0.1
# Proposed policies are compared on only this many visits at the end of a long log.
_SELECTION_VISITS = 50_000
_RATE_CAP_ITERATIONS = 6
_RATE_CAP_TOLERANCE = 1e-3  # The mean interval may fall short of the cap's by this share.
# An update that is late by this share of the gap between probes still gets the probe's delay.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _SenderRun:
    """The totals of one simulated sender, from its first delivery to its last.

    Attributes:
        probes: The indices of the visited probes that arrived.
        costs: For each of those probes, the penalty accumulated from the last delivery of the
            previous visit to the last delivery of this one.
        time: The duration of the run.
        sends: The number of updates sent, including lost ones.
        deliveries: The number of updates that arrived.
    """

    probes: Indices
    costs: Array
    time: float
    sends: float
    deliveries: float


@dataclass(frozen=True)
class ClockReplay:
    """A `backtest.Replay` of a log whose send times are known.

    Attributes:
        times: When each probe was sent.
        delays: The delay of each probe, or NaN if it was lost.
        goal: The penalty to minimise, and the limits on waits and on the rate.
        timeout: The time after which the sender repeats a lost update.
    """

    times: Array
    delays: Array
    goal: Objective
    timeout: float

    @property
    def updates(self) -> int:
        """The number of arrived probes that a zero-wait sender visits."""
        return len(self._zero_wait_run.probes)

    def subset(self, kept: Mask) -> "ClockReplay":
        """Keep some probes, and close the gaps in time that the others leave."""
        times = np.cumsum(np.diff(self.times, prepend=self.times[0])[kept])
        return ClockReplay(times, self.delays[kept], self.goal, self.timeout)

    def zero_wait(self) -> tuple[float, Array]:
        run = self._zero_wait_run
        costs = np.bincount(run.probes, run.costs, len(self.times)).astype(float)
        return float(costs.sum()) / run.time if run.time else np.nan, costs

    def average_penalty(self, policy: Table) -> float:
        return self._meet_rate_cap(policy)[0]

    def fit(self) -> tuple[Table, int]:
        """Replay zero-wait and the policies that `clock_model` proposes, and return the best."""
        proposed = clock_model.candidate_policies(
            self.times, self.delays, self.goal, self.timeout, _BINS
        )
        count = len(self.times)
        recent = count * _SELECTION_VISITS // max(self.updates, 1)
        log = self.subset(np.arange(count) >= count - recent) if recent < count else self
        scored = [(*log._meet_rate_cap(table), bins) for table, bins in [(ZERO_WAIT, 1), *proposed]]
        _, best, bins = min(scored, key=lambda candidate: candidate[0])
        return best, bins

    def _meet_rate_cap(self, policy: Table) -> tuple[float, Table]:
        """Lengthen a policy's waits to meet any rate cap, and return its penalty and the policy.

        Longer waits change which probes are visited, so the extra wait is found by iteration.
        """
        goal = self.goal
        for _ in range(_RATE_CAP_ITERATIONS):
            waits = policy(np.nan_to_num(self.delays)[:, None])
            runs = [log._simulate(waits) for log in self._skewed_copies]
            time, sends = sum(run.time for run in runs), sum(run.sends for run in runs)
            shortfall = goal.min_interval - time / sends if sends else 0.0
            if shortfall <= _RATE_CAP_TOLERANCE * goal.min_interval:
                break
            deliveries = sum(run.deliveries for run in runs)  # Only these are followed by a wait.
            longer = policy.waits + shortfall * sends / max(deliveries, 1)
            policy = Table(policy.delays, np.minimum(longer, goal.max_wait))
        return sum(float(run.costs.sum()) for run in runs) / time if time else 0.0, policy

    @cached_property
    def _zero_wait_run(self) -> _SenderRun:
        return self._simulate(np.zeros(len(self.times)))

    @cached_property
    def _skewed_copies(self) -> list["ClockReplay"]:
        """Copies of the log whose clocks run slightly faster or slower, one for each sender.

        If probes are frequent, a single sender visits few of them, so its average is noisy. Senders
        that only start at different times soon fall into step. Senders with different clocks do
        not, and together they visit most of the probes.
        """
        visits = max(self.updates, 1)
        probes_per_visit = len(self.times) // visits
        # One sender is enough if it visits most probes. Otherwise, this many senders visit each
        # probe up to four times on average.
        wanted = 4 * probes_per_visit - 3
        senders = max(min(wanted, _MAX_SENDERS, _MAX_TOTAL_VISITS // visits), 1)
        skews = (2 * np.arange(senders) + 1) / senders - 1  # These are evenly spaced in (-1, 1).
        return [replace(self, times=self.times * (1 + _MAX_CLOCK_SKEW * skew)) for skew in skews]

    def _simulate(self, waits: Array) -> _SenderRun:
        """Simulate a sender that waits `waits[i]` after an update with the delay of probe i.

        Updates that visit the same probe are identical and are counted together. The work is
        therefore bounded by the number of probes, however short the delays are.
        """
        # A period is the time from one send to the next, for an update that visits each probe.
        periods = np.where(np.isnan(self.delays), self.timeout, self.delays + waits)
        slack = _ROUNDING * float(np.ptp(self.times)) / len(self.times)
        # Indexing a memoryview gives Python floats, which makes this loop much faster.
        times, period_of = (self.times + slack).data, periods.data
        count = len(self.times)
        visited, first_sends, update_counts = [], [], []
        now, probe = float(self.times[0]), 0
        while probe < count:
            period = period_of[probe]
            updates = (times[probe] - now) // period + 1 if period > slack else 1.0
            visited.append(probe)
            first_sends.append(now)
            update_counts.append(updates)
            # With no delay and no wait, the age stays at zero until this probe is past.
            now = now + updates * period if period > slack else times[probe]
            probe += 1
            if probe < count and times[probe] < now:
                probe = bisect_left(times, now, probe)

        return self._add_up(
            np.array(visited), np.array(first_sends), np.array(update_counts), periods, slack
        )

    def _add_up(
        self, probes: Indices, first: Array, updates: Array, periods: Array, slack: float
    ) -> _SenderRun:
        """Integrate the penalty over a sender's visits.

        Args:
            probes: The index of the probe at each visit.
            first: The send time of each visit's first update.
            updates: The number of updates at each visit.
            periods: The time between sends while visiting each probe of the log.
            slack: The longest period that counts as zero.
        """
        arrived = np.flatnonzero(~np.isnan(self.delays[probes]))
        if not arrived.size:
            return _SenderRun(arrived, np.zeros(0), 0.0, 0.0, 0.0)
        sends = float(updates[arrived[0] : arrived[-1] + 1].sum() - 1)
        probes, first, updates = probes[arrived], first[arrived], updates[arrived]
        delay, period, area = self.delays[probes], periods[probes], self.goal.penalty.area
        last = np.where(period > slack, first + (updates - 1) * period, self.times[probes])
        with np.errstate(over="ignore", invalid="ignore"):
            # The steps between updates that visit the same probe.
            costs = (updates - 1) * (area(delay + period) - area(delay))
            # With a period of zero, the age stays constant for as long as the probe lasts.
            costs += np.where(
                period > slack, 0, (last - first).clip(0) * self.goal.penalty.rate(delay)
            )
            # The step from one probe's last update to the next probe's first.
            costs[1:] += area((first[1:] + delay[1:] - last[:-1]).clip(0)) - area(delay[:-1])
        time = float(last[-1] + delay[-1] - first[0] - delay[0])
        return _SenderRun(
            probes, np.nan_to_num(costs, nan=np.inf), time, sends, float(updates.sum() - 1)
        )


def achieved_penalty(times: Array, delays: Array, penalty: Penalty) -> float:
    """Return the average penalty of the log's own probes, as if they were the updates.

    The average is over the time from the first arrival to the last, and is NaN if that is zero.
    """
    arrived = ~np.isnan(delays)
    sent, arrivals = times[arrived], times[arrived] + delays[arrived]
    order = np.argsort(arrivals, kind="stable")
    # An update that arrives after a fresher one changes nothing.
    freshest, arrivals = np.maximum.accumulate(sent[order])[:-1], arrivals[order]
    if arrivals[-1] == arrivals[0]:
        return np.nan
    with np.errstate(over="ignore", invalid="ignore"):
        costs = penalty.area(arrivals[1:] - freshest) - penalty.area(arrivals[:-1] - freshest)
    return float(
        np.nan_to_num(costs, nan=np.inf, posinf=np.inf).sum() / (arrivals[-1] - arrivals[0])
    )
