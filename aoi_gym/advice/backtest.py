"""Fit on earlier delays, replay on later ones: what waiting would really have gained."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aoi_gym.arrays import Array
from aoi_gym.fitting import Goal, Pairs, fit

FOLDS = 5
WORTHWHILE = 0.01


@dataclass(frozen=True)
class Backtest:
    """The average penalty in each fold, with the fitted waits and with the baseline's."""

    fitted: Array
    baseline: Array

    @property
    def gains(self) -> Array:
        return _gain(self.fitted, self.baseline)

    @property
    def gain(self) -> float:
        return float(_gain(self.fitted.sum(), self.baseline.sum()))

    @property
    def holds(self) -> bool:
        """Worthwhile overall and in the median fold, and a gain in every fold but one."""
        worthwhile = min(self.gain, float(np.median(self.gains))) >= WORTHWHILE
        return worthwhile and int((self.gains <= 0).sum()) <= 1


def backtest(pairs: Pairs, goal: Goal) -> Backtest:
    """Cuts the pairs into FOLDS + 1 blocks, and replays each later one with a fit of all before."""
    edges = np.linspace(0, len(pairs), FOLDS + 2).astype(int)
    fitted, baseline = np.zeros(FOLDS), np.zeros(FOLDS)
    for fold in range(FOLDS):
        seen, unseen = pairs[: edges[fold + 1]], pairs[edges[fold + 1] : edges[fold + 2]]
        waits = fit(seen, goal)[0](unseen.observations)
        fitted[fold] = replay(unseen, goal, _lawful(unseen, goal, waits))
        baseline[fold] = replay(unseen, goal, _lawful(unseen, goal, 0 * waits))
    return Backtest(fitted, baseline)


def replay(pairs: Pairs, goal: Goal, waits: Array | float) -> float:
    """sum(q) / sum(z + y'), or 0 if no time passes."""
    elapsed = float(np.sum(waits + pairs.following))
    return float(goal.costs(pairs, waits).sum()) / elapsed if elapsed else 0.0


def _lawful(pairs: Pairs, goal: Goal, waits: Array) -> Array:
    """With the least constant extra wait that meets the rate cap here: breaking it never wins."""

    def longer(extra: float) -> Array:
        return np.minimum(waits + extra, goal.max_wait)

    def shortfall(extra: float) -> float:
        return goal.min_interval - float(np.mean(pairs.last + longer(extra)))

    if shortfall(0) <= 0:
        return waits
    if shortfall(goal.max_wait) >= 0:
        return longer(goal.max_wait)
    return longer(brentq(shortfall, 0, goal.max_wait, xtol=1e-9 * goal.min_interval))


def _gain(fitted: Array, baseline: Array) -> Array:
    return (baseline - fitted) / np.where(baseline > 0, baseline, 1)
