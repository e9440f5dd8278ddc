"""What an agent is, and the base class that lets a built-in one pause, be scored and resume."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

from aoi_agents.training_env import TrainingEnv
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import Json, check_integer

Agent = Callable[[TrainingEnv, int, int], Any]
"""A function of an environment, a budget of steps and a seed, which trains and returns a policy.

The policy may be a Stable-Baselines3 model. An agent may instead yield policies as it trains. Each
is then a point of its learning curve, and the last is its result.
"""

_REHEARSAL_STEPS = 256


class Diverged(ArithmeticError):
    """Training produced numbers that are not finite."""


class Learner(ABC):
    """A built-in agent, which trains in stages so that a run can score and save it between them.

    A run calls `learn` at fixed shares of the budget, whether or not it scores the policy there. A
    learner may therefore depend on where these pauses fall, as the agent `structured` does, which
    plans again at them. The constructor must take no steps, since `restore` may follow it.

    This class is an interface for contributors, and may change between releases.

    Args:
        env: The environment to train on.
        steps: The budget of the whole run.
        seed: The seed for the learner's own random numbers.
        settings: The preset, with the user's changes.
        given: The keys of the settings that the user gave, which must be used as they are.
    """

    def __init__(
        self, env: TrainingEnv, steps: int, seed: int, settings: Json, given: Collection[str] = ()
    ) -> None:
        self.env = env
        self.steps = steps
        self.seed = seed
        self.settings = settings
        self.given = given
        self.prepare()

    @abstractmethod
    def prepare(self) -> None:
        """Set up the subclass's own attributes, at the end of the constructor."""

    @abstractmethod
    def learn(self, until: int) -> None:
        """Train until about `until` steps have been used in all, and never past the budget."""

    @abstractmethod
    def policy(self) -> Policy:
        """Return the current policy, without exploration noise."""

    @abstractmethod
    def state(self) -> Json:
        """Return all that `restore` needs. It is pickled, so its keys are a stored format."""

    @abstractmethod
    def restore(self, state: Json) -> None:
        """Continue from what `state` returned, after the environment has been resumed."""

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        """Return the keys of the settings that a user may give."""
        return set(preset) - {"algorithm"}

    def try_settings(self) -> None:
        """Train just long enough for a bad setting to raise an error."""
        self.learn(min(self.steps, _REHEARSAL_STEPS))

    @property
    def progress_remaining(self) -> float:
        """The share of the budget that is left, which falls from 1 to 0."""
        return self.env.steps_left / self.steps

    def capped_setting(self, key: str, cap: int, at_least: int = 1) -> int:
        """Return an integer setting, lowered to `cap` unless the user gave it."""
        value = check_integer(key, self.settings[key], at_least=at_least)
        return value if key in self.given else min(value, cap)

    def env_count(self, min_batch_steps: int) -> int:
        """Return `n_envs`, lowered so that the budget lasts for that many steps of the batch."""
        count = self.capped_setting("n_envs", max(self.steps // min_batch_steps, 1))
        if count > self.steps:
            raise InputError(f"n_envs={count} is more than the budget of {self.steps:,} steps")
        return count


def geometric_schedule(start: float, end: float, progress_remaining: float) -> float:
    """Interpolate geometrically from `start` to `end`, as the remaining progress falls to 0."""
    return start**progress_remaining * end ** (1 - progress_remaining)
