"""Estimate the gain from waiting by fitting on the past of a log and replaying on its future.

This is walk-forward validation. The baseline is zero-wait, which sends as soon as each reply
arrives, with a constant wait added if that is needed to meet a cap on the rate of updates. A probe
is one measured packet in the log.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.waiting.fitting import Objective
from aoi_gym.waiting.policies import Table, constant_policy

FOLDS = 5
MIN_GAIN = 0.01  # Saving a smaller share of the penalty is not worth changing a sender.
ZERO_WAIT = constant_policy(0.0)


class Replay(Protocol):
    """A log, together with a rule for which of its delays each simulated update gets."""

    @property
    def goal(self) -> Objective:
        """The penalty to minimise, and the limits on waits and on the rate."""

    @property
    def delays(self) -> Array:
        """The delay of each probe, or NaN if it was lost."""

    def subset(self, kept: Mask) -> Self:
        """Return the replay of only the probes that are `kept`."""

    def fit(self) -> tuple[Table, int]:
        """Return the best policy found for this log, and how many bins of delays it uses."""

    def average_penalty(self, policy: Table) -> float:
        """Return a policy's average penalty, after lengthening its waits to meet any rate cap."""

    def zero_wait(self) -> tuple[float, Array]:
        """Return zero-wait's average penalty, and the penalty that it accumulates at each probe.

        Any rate cap is ignored.
        """


@dataclass(frozen=True)
class Backtest:
    """The average penalty in each fold, under the `fitted` policy and under the `baseline`."""

    fitted: Array
    baseline: Array

    @property
    def gains(self) -> Array:
        """The share of the baseline's penalty that was saved in each fold."""
        return _relative_gain(self.fitted, self.baseline)

    @property
    def gain(self) -> float:
        """The share of the baseline's penalty that was saved over all folds."""
        return float(_relative_gain(self.fitted.sum(), self.baseline.sum()))

    @property
    def passes(self) -> bool:
        """Whether the overall and median gains reach `MIN_GAIN`, and at most one fold fails to
        gain.
        """
        is_large_enough = min(self.gain, float(np.median(self.gains))) >= MIN_GAIN
        return is_large_enough and int((self.gains <= 0).sum()) <= 1


def backtest(log: Replay) -> Backtest:
    """Cut a log into FOLDS + 1 blocks, and test waiting on each block but the first.

    The policy that is tested on a block is fitted to all the blocks before it.
    """
    count = len(log.delays)
    edges = np.linspace(0, count, FOLDS + 2).astype(int)
    block = edges.searchsorted(np.arange(count), "right") - 1
    fitted, baseline = np.zeros(FOLDS), np.zeros(FOLDS)
    for fold in range(FOLDS):
        policy, _ = log.subset(block <= fold).fit()
        held_out = log.subset(block == fold + 1)
        fitted[fold] = held_out.average_penalty(policy)
        baseline[fold] = held_out.average_penalty(ZERO_WAIT)
    return Backtest(fitted, baseline)


def gain_over_baseline(log: Replay, policy: Table) -> float:
    """Return the share of the baseline's penalty that a policy saves on a whole log."""
    return float(_relative_gain(log.average_penalty(policy), log.average_penalty(ZERO_WAIT)))


def _relative_gain(fitted: Array | float, baseline: Array | float) -> Array:
    """Return the share of the baseline's penalty that the fitted policy saves."""
    return (baseline - fitted) / np.where(baseline > 0, baseline, 1)
