"""Training alone. Nothing here scores a policy, so nothing from the oracle can reach an agent."""

import importlib
import inspect
import random
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aoi_agents.budget import Observer, StepBudget
from aoi_agents.learner import Learner
from aoi_agents.registry import REFERENCE
from aoi_agents.training_env import TrainingEnv
from aoi_gym.agent_api import Array, Json
from aoi_training.run.job import Job

_PAUSES = (1, 2, 3, 5, 7, 10, 14, 20, 30, 40, 50, 60, 70, 80, 90, 100)  # percent of the budget


AGENTS_OWN = "raised while the agent was training"
"""The note on an exception that is the agent's fault, and not that of the command's input."""


@dataclass(frozen=True)
class Pause:
    """Training so far. `state` is valid until training goes on, and None if it cannot resume."""

    policy: Any
    steps_used: int
    seconds: float
    free_delays: int
    idle_starts: int
    state: Json | None


def learn(job: Job, state: Json | None = None, observer: Observer | None = None) -> Iterator[Pause]:
    """Trains from the start or from a pause's `state`. The last pause is the result.

    `observer` is shown every step, and its time is not counted.
    """
    kind = job.recipe.learner()  # any import is over before the clock starts
    if kind is None and job.track != REFERENCE:
        importlib.import_module("torch")  # or an agent that imports it later would be unseeded
    seconds = state["seconds"] if state else 0.0

    def observe(observations: Array, decisions: Array) -> None:
        nonlocal seconds
        entered = time.perf_counter()
        if observer:
            observer(observations, decisions)
        seconds -= time.perf_counter() - entered

    with _one_thread(), _spool() as spool:
        ledger = StepBudget(job.steps, observe, spool)
        _seed_globals(job.seed)
        started = time.perf_counter()
        for policy, now in _stages(job, ledger, kind, state):
            ledger.settle()
            seconds += time.perf_counter() - started
            if now is not None:
                now["seconds"] = seconds
            yield Pause(policy, ledger.steps, seconds, ledger.free_delays, ledger.idle_starts, now)
            started = time.perf_counter()


def _stages(
    job: Job, ledger: StepBudget, kind: type[Learner] | None, state: Json | None
) -> Iterator[tuple[Any, Json | None]]:
    recipe = job.recipe
    function: Any = recipe.source
    if job.track == REFERENCE:
        yield function(job.problem, **recipe.settings), None
        return
    env = TrainingEnv(job.problem, job.steps, job.seed, job.track, ledger=ledger)
    if kind is None:
        try:
            answer = function(env, job.steps, job.seed, **recipe.settings)
            for policy in answer if inspect.isgenerator(answer) else [answer]:
                yield policy, None
        except Exception as error:
            error.add_note(AGENTS_OWN)
            raise
        return
    learner = kind(env, job.steps, job.seed, recipe.settings, recipe.overrides)
    if state:
        env.resume(state["env"])
        learner.restore(state["learner"])
    for percent in _PAUSES:
        until = -(-job.steps * percent // 100)
        if until > env.steps_used or percent == 100:
            learner.learn(until)
            yield learner.policy(), {"env": env.checkpoint(), "learner": learner.state()}


@contextmanager
def _spool() -> Iterator[Path]:
    """A name for the ledger's folder, which is made only if the agent starts other processes."""
    path = Path(gettempdir()) / f"aoi-gym-{uuid.uuid4().hex}"
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def _one_thread() -> Iterator[None]:
    """More threads slow these small networks down, and change the order of sums."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def _seed_globals(seed: int) -> None:
    """So that an agent which forgets to seed does not depend on what its worker ran before."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
