"""Training alone. Nothing here scores a policy, so nothing from the oracle can reach an agent."""

import inspect
import random
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aoi_agents.learner import Learner
from aoi_agents.registry import REFERENCE
from aoi_agents.training_env import TrainingEnv
from aoi_gym.arrays import Json
from aoi_training.run.job import Job

_PAUSES = (1, 2, 3, 5, 7, 10, 14, 20, 30, 40, 50, 60, 70, 80, 90, 100)  # percent of the budget


@dataclass(frozen=True)
class Pause:
    """Training so far. `state` is valid until training goes on, and None if it cannot resume."""

    policy: Any
    steps_used: int
    seconds: float
    state: Json | None = None


def learn(job: Job, state: Json | None = None) -> Iterator[Pause]:
    """Trains from the start or from a pause's `state`. The last pause is the result."""
    learner = job.recipe.learner()  # any import is over before the clock starts
    seconds = state["seconds"] if state else 0.0
    with _one_thread():
        _seed_globals(job.seed)
        started = time.perf_counter()
        for policy, steps_used, now in _stages(job, learner, state):
            seconds += time.perf_counter() - started
            yield Pause(policy, steps_used, seconds, now and now | {"seconds": seconds})
            started = time.perf_counter()


def _stages(
    job: Job, kind: type[Learner] | None, state: Json | None
) -> Iterator[tuple[Any, int, Json | None]]:
    function: Any = job.recipe.source
    if job.track == REFERENCE:
        yield function(job.problem, **job.recipe.settings), 0, None
        return
    env = TrainingEnv(job.problem, job.steps, job.seed, job.track)
    if kind is None:
        answer = function(env, job.steps, job.seed, **job.recipe.settings)
        for policy in answer if inspect.isgenerator(answer) else [answer]:
            yield policy, env.steps_used, None
        return
    learner = kind(env, job.steps, job.seed, job.recipe.settings)
    if state:
        env._restore(state["env"])
        learner.restore(state["learner"])
    for percent in _PAUSES:
        until = -(-job.steps * percent // 100)
        if until > env.steps_used or percent == 100:
            learner.learn(until)
            yield (
                learner.policy(),
                env.steps_used,
                {"env": env._state(), "learner": learner.state()},
            )


@contextmanager
def _one_thread() -> Iterator[None]:
    """More threads slow these small networks down, and change the order of sums."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def _seed_globals(seed: int) -> None:
    """So that an agent which forgets to seed does not depend on what its worker ran before."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
