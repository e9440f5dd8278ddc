"""The replay on a log's clock: an update takes the delay, or the loss, of the next probe sent.

Most links are slow for a time, not for a number of packets. A stall that holds 200 probes is one
update for a sender that awaits each reply, and a replay in sequence would count it 200 times.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.penalties import Penalty
from aoi_gym.real_links.advice import clock_model
from aoi_gym.real_links.advice.backtest import ZERO_WAIT
from aoi_gym.waiting.fitting import Goal
from aoi_gym.waiting.policies import Table

_BINS = (1, 4, 12)
_MOST_SENDERS, _SENDERS_VISITS = 32, 80_000
_STRETCH = 0.1
_JUDGED_VISITS = 50_000  # of the latest part of a long log, on which fitted policies are compared
_CAP_ROUNDS = 6
_ROUNDING = 1e-9  # of the pace: a send this late still meets its probe


@dataclass(frozen=True)
class _Walk:
    """One sender's way through the log, from its first delivery to its last."""

    probes: Indices  # whose delay it took
    costs: Array  # the penalty up to the last delivery by each of those
    time: float
    sends: float  # lost ones included
    deliveries: float


@dataclass(frozen=True)
class OnClock:
    times: Array  # at which each probe was sent
    delays: Array  # NaN if it was lost
    goal: Goal
    timeout: float  # what a lost update costs the sender

    @property
    def updates(self) -> int:
        """How many probes a sender that never waits would meet."""
        return len(self._zero_walk.probes)

    def part(self, kept: Mask) -> "OnClock":
        """The time of the probes that are left out is cut out with them."""
        times = np.cumsum(np.diff(self.times, prepend=self.times[0])[kept])
        return OnClock(times, self.delays[kept], self.goal, self.timeout)

    def zero_wait(self) -> tuple[float, Array]:
        walk = self._zero_walk
        costs = np.bincount(walk.probes, walk.costs, len(self.times)).astype(float)
        return float(costs.sum()) / walk.time if walk.time else np.nan, costs

    def average(self, policy: Table) -> float:
        return self._within_cap(policy)[0]

    def fit(self) -> tuple[Table, int]:
        """A model of the link proposes policies, and the replay itself chooses among them."""
        proposed = clock_model.policies(self.times, self.delays, self.goal, self.timeout, _BINS)
        count = len(self.times)
        recent = count * _JUDGED_VISITS // max(self.updates, 1)
        judge = self.part(np.arange(count) >= count - recent) if recent < count else self
        tried = [(*judge._within_cap(table), bins) for table, bins in [(ZERO_WAIT, 1), *proposed]]
        _, best, bins = min(tried, key=lambda candidate: candidate[0])
        return best, bins

    def _within_cap(self, policy: Table) -> tuple[float, Table]:
        """The average penalty and the policy, with the extra wait that meets any rate cap."""
        goal = self.goal
        for _ in range(_CAP_ROUNDS):
            waits = policy(np.nan_to_num(self.delays)[:, None])
            walks = [log._walk(waits) for log in self._stretched]
            time, sends = sum(walk.time for walk in walks), sum(walk.sends for walk in walks)
            shortfall = goal.min_interval - time / sends if sends else 0.0
            if shortfall <= 1e-3 * goal.min_interval:
                break
            deliveries = sum(walk.deliveries for walk in walks)  # only these are followed by a wait
            longer = policy.waits + shortfall * sends / max(deliveries, 1)
            policy = Table(policy.delays, np.minimum(longer, goal.max_wait))
        return sum(float(walk.costs.sum()) for walk in walks) / time if time else 0.0, policy

    @cached_property
    def _zero_walk(self) -> _Walk:
        return self._walk(np.zeros(len(self.times)))

    @cached_property
    def _stretched(self) -> list["OnClock"]:
        """Where probes are quick, one sender meets few of them, and a long delay only by luck.

        Senders that merely start apart soon fall into step, so each gets a log that runs a little
        faster or slower. Between them they meet every probe.
        """
        visits = max(self.updates, 1)
        step = len(self.times) // visits
        senders = max(min(4 * step - 3, _MOST_SENDERS, _SENDERS_VISITS // visits), 1)
        spread = (2 * np.arange(senders) + 1) / senders - 1
        return [replace(self, times=self.times * (1 + _STRETCH * one)) for one in spread]

    def _walk(self, waits: Array) -> _Walk:
        """Updates that meet the same probe are alike and are counted at once, so that the work is
        bounded by the number of probes however short the delays are.
        """
        periods = np.where(np.isnan(self.delays), self.timeout, self.delays + waits)
        slack = _ROUNDING * float(np.ptp(self.times)) / len(self.times)
        times, each, count = (self.times + slack).data, periods.data, len(self.times)
        met, firsts, repeats = [], [], []
        now, probe = float(self.times[0]), 0
        while probe < count:
            period = each[probe]
            updates = (times[probe] - now) // period + 1 if period > slack else 1.0
            met.append(probe)
            firsts.append(now)
            repeats.append(updates)
            # With no delay and no wait, the age stays at zero until this probe is past.
            now = now + updates * period if period > slack else times[probe]
            probe += 1
            if probe < count and times[probe] < now:
                probe = bisect_left(times, now, probe)

        return self._tally(np.array(met), np.array(firsts), np.array(repeats), periods, slack)

    def _tally(
        self, probes: Indices, first: Array, updates: Array, periods: Array, slack: float
    ) -> _Walk:
        """From the probes met, the time of the first update to meet each, and how many did."""
        arrived = np.flatnonzero(~np.isnan(self.delays[probes]))
        if not arrived.size:
            return _Walk(arrived, np.zeros(0), 0.0, 0.0, 0.0)
        sends = float(updates[arrived[0] : arrived[-1] + 1].sum() - 1)
        probes, first, updates = probes[arrived], first[arrived], updates[arrived]
        delay, period, area = self.delays[probes], periods[probes], self.goal.penalty.area
        last = np.where(period > slack, first + (updates - 1) * period, self.times[probes])
        with np.errstate(over="ignore", invalid="ignore"):
            costs = (updates - 1) * (area(delay + period) - area(delay))
            costs += np.where(
                period > slack, 0, (last - first).clip(0) * self.goal.penalty.rate(delay)
            )
            costs[1:] += area((first[1:] + delay[1:] - last[:-1]).clip(0)) - area(delay[:-1])
        time = float(last[-1] + delay[-1] - first[0] - delay[0])
        return _Walk(
            probes, np.nan_to_num(costs, nan=np.inf), time, sends, float(updates.sum() - 1)
        )


def achieved_penalty(times: Array, delays: Array, penalty: Penalty) -> float:
    """Of the log's own sender, from its first delivery to its last."""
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
