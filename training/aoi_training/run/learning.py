"""Training an agent, with pauses at which its policy can be scored and its state saved.

Nothing in this module scores a policy, so that no knowledge of the optimum can reach an agent.
"""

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
from aoi_agents.registry import REFERENCE
from aoi_agents.training_env import TrainingEnv
from aoi_gym.agent_api import Array, Json
from aoi_training.run.job import Job

# A built-in learner pauses at these percentages of its budget. They are denser at the start,
# because a learning curve is drawn on a logarithmic axis.
_PAUSE_PERCENTAGES = (1, 2, 3, 5, 7, 10, 14, 20, 30, 40, 50, 60, 70, 80, 90, 100)

RAISED_BY_AGENT = "raised while the agent was training"
"""The note that marks an exception from a user's agent, as opposed to one about bad input."""


@dataclass(frozen=True)
class Pause:
    """The state of training at a pause.

    Attributes:
        policy: The agent's current policy, in whatever form the agent gave it.
        steps_used: The environment steps taken so far.
        seconds: The time spent on training so far.
        free_delays: How many delays the agent has seen at resets, which cost it no step.
        idle_starts: How many environments it has started and never stepped.
        logged: The (steps, value) points of each series that has been logged so far.
        state: What is needed to resume from here, or None if the agent cannot be resumed. It may
            refer to the learner's live arrays, so save it before training continues.
    """

    policy: Any
    steps_used: int
    seconds: float
    free_delays: int
    idle_starts: int
    logged: dict[str, list[tuple[int, float]]]
    state: Json | None


def learn(job: Job, state: Json | None = None, observer: Observer | None = None) -> Iterator[Pause]:
    """Train a job's agent, and yield at each pause. The last pause has the final policy.

    Args:
        job: What to train.
        state: The `state` of an earlier pause, to resume from it.
        observer: A function that is shown every step. Its time does not count as training.
    """
    # Imports come first, so that they are not timed. A user's agent might import torch only once
    # it runs, and would then find it unseeded.
    if job.agent.learner() is None and job.track != REFERENCE:
        importlib.import_module("torch")
    seconds = state["seconds"] if state else 0.0

    def observe_off_the_clock(observations: Array, decisions: Array) -> None:
        nonlocal seconds
        entered = time.perf_counter()
        if observer:
            observer(observations, decisions)
        seconds -= time.perf_counter() - entered

    with _one_thread(), _scratch_path() as scratch:
        budget = StepBudget(job.steps, observe_off_the_clock, scratch)
        _seed_global_generators(job.seed)
        started = time.perf_counter()
        for policy, saved in _policies_and_states(job, budget, state):
            budget.settle()  # Steps that have not been counted or observed yet are included now.
            seconds += time.perf_counter() - started
            if saved is not None:
                saved["seconds"] = seconds
            yield Pause(
                policy=policy,
                steps_used=budget.steps,
                seconds=seconds,
                free_delays=budget.free_delays,
                idle_starts=budget.idle_starts,
                logged=budget.logged(),
                state=saved,
            )
            started = time.perf_counter()


def _policies_and_states(
    job: Job, budget: StepBudget, state: Json | None
) -> Iterator[tuple[Any, Json | None]]:
    """Run a reference, a user's function or a built-in learner, and yield at each of its pauses."""
    agent = job.agent
    function: Any = agent.source
    if job.track == REFERENCE:
        yield function(job.problem, **agent.settings), None
        return

    env = TrainingEnv(job.problem, job.steps, job.seed, job.track, ledger=budget)
    if agent.learner() is None:
        try:
            returned = function(env, job.steps, job.seed, **agent.settings)
            for policy in returned if inspect.isgenerator(returned) else [returned]:
                yield policy, None
        except Exception as error:
            error.add_note(RAISED_BY_AGENT)
            raise
        return

    learner = agent.build_learner(env, job.steps, job.seed)
    if state:
        env.resume(state["env"])
        learner.restore(state["learner"])
    for percentage in _PAUSE_PERCENTAGES:
        until = (job.steps * percentage + 99) // 100  # This rounds up.
        if until > env.steps_used or percentage == 100:
            learner.learn(until)
            yield learner.policy(), {"env": env.checkpoint(), "learner": learner.state()}


@contextmanager
def _scratch_path() -> Iterator[Path]:
    """Name a temporary folder, in which processes that the agent starts can report their steps.

    The folder is not created here, because most agents never need it.
    """
    path = Path(gettempdir()) / f"aoi-gym-{uuid.uuid4().hex}"
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit torch and NumPy to one thread, and restore torch's global settings afterwards.

    More threads slow these small networks down, and change results by changing the order of sums.
    """
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def _seed_global_generators(seed: int) -> None:
    """Seed Python, NumPy and torch, so that even an agent that forgets to is repeatable."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
