"""Runs a policy that is no fixed function: through copies of its wrappers, on links of our own."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from aoi_gym.arrays import Array, Json
from aoi_gym.envs.single import UpdateOrWaitEnv
from aoi_gym.errors import InputError
from aoi_gym.scoring import calling
from aoi_gym.scoring.subject import Subject
from aoi_gym.scoring.wrappers import is_sb3
from aoi_gym.waiting.links.path import Path

_MOST_LINKS = 64
_MOST_CALLS = 20  # of the policy for each step of a link, which a wrapper might withhold


class _Logged(UpdateOrWaitEnv):
    """Keeps its whole path, which a reset without a seed does not break."""

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        if self._motion is None:
            observation, info = super().reset(seed=seed)
            self.seen, self.waits, self.infos = [observation.copy()], list[float](), list[Json]()
            return observation, info
        return self._motion.observations(), self._blank.copy()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Json]:
        outcome = super().step(action)
        self.waits.append(min(max(float(np.ravel(action)[0]), 0.0), self.problem.max_wait))
        self.seen.append(outcome[0].copy())
        self.infos.append(outcome[4].copy())
        return outcome


def roll_out(subject: Subject, policy: Any, steps: int, seed: int | None, links: int) -> list[Path]:
    """At least `steps` on each link. A vector environment brings its own number of links."""
    bases: list[_Logged] = []
    price = getattr(subject.stack.base, "price", 0.0)

    def make_base() -> _Logged:
        if len(bases) == _MOST_LINKS:
            raise InputError(
                f"this policy needs a rollout, which is limited to {_MOST_LINKS} environments; run "
                "it yourself within aoi_gym.Meter"
            )
        bases.append(_Logged(subject.problem, price=price, memory=subject.memory))
        return bases[-1]

    shape = subject.outer_spaces[1].shape
    is_model = calling.is_model(policy)
    caller = calling.ModelCaller(policy, shape) if is_model else calling.StepCaller(policy, shape)
    loop = _Loop(subject.stack.rebuilt(make_base, links), seed)
    for _ in range(_MOST_CALLS * steps + 10):
        if min(len(base.waits) for base in bases) >= steps:
            return [Path.of(base.seen, base.waits, base.infos) for base in bases]
        loop.step(caller(loop.observations, loop.starts))
    raise InputError("the wrappers pass next to no steps on to the link")


class _Loop:
    """A vector environment of either library, with where its episodes start."""

    def __init__(self, env: Any, seed: int | None) -> None:
        self._env, self._is_sb3 = env, is_sb3(env)
        seed = int(np.random.default_rng(seed).integers(2**31))
        if self._is_sb3:
            env.seed(seed)
        self.observations = env.reset() if self._is_sb3 else env.reset(seed=seed)[0]
        self.starts, self._ended = np.ones(env.num_envs, bool), np.zeros(env.num_envs, bool)
        mode = None if self._is_sb3 else env.metadata.get("autoreset_mode")
        self._resets_late = getattr(mode, "name", "") == "NEXT_STEP"

    def step(self, actions: Array) -> None:
        self.observations, _, *ends, _ = self._env.step(actions)
        ended = np.any(ends, axis=0)
        self.starts, self._ended = self._ended if self._resets_late else ended, ended


@contextmanager
def own_randomness(seed: int | None) -> Iterator[None]:
    """A random policy is scored the same each time, and leaves the global generators untouched."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        random.seed(seed)
        np.random.seed(None if seed is None else seed % 2**32)
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(random.getrandbits(63))
        yield
