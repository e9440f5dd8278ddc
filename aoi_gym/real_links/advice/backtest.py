"""Fit on the earlier part of a log, replay on the later: what waiting would really have gained."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.waiting.fitting import Goal
from aoi_gym.waiting.policies import Table, constant_policy

FOLDS = 5
WORTHWHILE = 0.01
ZERO_WAIT = constant_policy(0.0)


class Replay(Protocol):
    """A log, and one way to tell what a sender would have met on it."""

    @property
    def goal(self) -> Goal: ...

    @property
    def delays(self) -> Array:
        """Of each probe; NaN if it was lost."""

    def part(self, kept: Mask) -> Self: ...

    def fit(self) -> tuple[Table, int]:
        """The best policy for this log, and its number of bins."""

    def average(self, policy: Table) -> float:
        """The policy's average penalty, with the least extra wait that meets any rate cap here."""

    def zero_wait(self) -> tuple[float, Array]:
        """Its average penalty whatever the cap, and the penalty that is due to each probe."""


@dataclass(frozen=True)
class Backtest:
    """The average penalty in each fold, with the fitted waits and with the baseline's."""

    fitted: Array
    baseline: Array

    @property
    def gains(self) -> Array:
        return gain_of(self.fitted, self.baseline)

    @property
    def gain(self) -> float:
        return float(gain_of(self.fitted.sum(), self.baseline.sum()))

    @property
    def holds(self) -> bool:
        """Worthwhile overall and in the median fold, and a gain in every fold but one."""
        worthwhile = min(self.gain, float(np.median(self.gains))) >= WORTHWHILE
        return worthwhile and int((self.gains <= 0).sum()) <= 1


def backtest(log: Replay) -> Backtest:
    """Cuts the log into FOLDS + 1 blocks, and replays each later one with a fit of all before."""
    count = len(log.delays)
    block = np.linspace(0, count, FOLDS + 2).astype(int).searchsorted(np.arange(count), "right") - 1
    fitted, baseline = np.zeros(FOLDS), np.zeros(FOLDS)
    for fold in range(FOLDS):
        policy, unseen = log.part(block <= fold).fit()[0], log.part(block == fold + 1)
        fitted[fold], baseline[fold] = unseen.average(policy), unseen.average(ZERO_WAIT)
    return Backtest(fitted, baseline)


def gain_of(fitted: Array | float, baseline: Array | float) -> Array:
    return (baseline - fitted) / np.where(baseline > 0, baseline, 1)
