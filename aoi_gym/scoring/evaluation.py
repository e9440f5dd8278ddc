"""The exact score of any stationary policy, by numerical integration instead of rollouts."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from aoi_gym.arrays import Array, Policy
from aoi_gym.delays.process import Given
from aoi_gym.errors import AccuracyWarning, InputError
from aoi_gym.links.paper.integrals import Waits, mean_interval, measure
from aoi_gym.oracle.solver import solution_of
from aoi_gym.policies.data import checked
from aoi_gym.problem import Problem
from aoi_gym.tasks import as_problem

_EFFORT = (1e-7, 300_000)  # the tolerance stays above the rounding noise of a float32 network
_CAP_SLACK = 1e-6


@dataclass(frozen=True)
class Score:
    """How a policy does on a problem.

    `gap` is average penalty / optimum - 1. For a policy that breaks the rate cap it is the gap of
    the same policy with the least constant extra wait that meets the cap, so breaking it never
    wins. If the optimum is zero, the gap is 0 for a policy that reaches it and infinite otherwise.
    """

    average_penalty: float
    mean_interval: float  # E[Y + Z]
    feasible: bool
    gap: float
    error: float  # an estimate of the average penalty's relative error


def evaluate(problem: Any, policy: Any) -> Score:
    """Scores a deterministic policy, or a Stable-Baselines3 model, against the optimum.

    `problem` is a `Problem`, a task's name or an environment. Waits are clipped to [0, max_wait],
    as the environment clips them.
    """
    problem = as_problem(problem)
    policy = checked(policy, problem.max_wait)
    _require_deterministic(policy, problem)

    def waiting(extra: float) -> Waits:
        def waits(given: Given) -> Array:
            # The integral reaches delays that would overflow a float32 network.
            observations = np.minimum(given.observations, 1e12 * problem.delay.mean)
            return np.minimum(policy(observations) + extra, problem.max_wait)

        return waits

    def shortfall(extra: float) -> float:
        return problem.min_interval - mean_interval(problem, waiting(extra), *_EFFORT)

    point = lawful = measure(problem, waiting(0.0), *_EFFORT)
    missing = problem.min_interval - point.interval
    if missing > 1e-9 * point.interval:
        extra = missing  # which is enough unless max_wait cuts it short
        if shortfall(extra) > 1e-9 * point.interval:
            extra = problem.max_wait
            if shortfall(extra) < 0:
                extra = brentq(shortfall, missing, extra, xtol=1e-10 * point.interval)
        lawful = measure(problem, waiting(extra), *_EFFORT)

    error = max(point.error, lawful.error) + problem._rule.error
    if not error <= 1e-5:
        message = f"this policy's score is accurate to only about {error:.1e}, relatively"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    optimum = solution_of(problem).average_penalty
    gap = lawful.ratio / optimum - 1 if optimum else (math.inf if lawful.cost else 0.0)
    return Score(point.ratio, point.interval, missing <= _CAP_SLACK * point.interval, gap, error)


def _require_deterministic(policy: Policy, problem: Problem) -> None:
    states, probabilities = problem.delay.states()
    probe = states[np.random.default_rng(0).choice(len(states), 64, p=probabilities)]
    if not np.allclose(policy(probe), policy(probe), rtol=1e-5, atol=0):
        raise InputError(
            "the policy gives different waits for the same delays; make it deterministic, "
            "or score it with simulate"
        )
