"""What an agent is, and the form that ours take so that a run can pause, be scored and resume."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

from aoi_agents.training_env import TrainingEnv
from aoi_gym import InputError, Policy
from aoi_gym.agent_api import Json, check_integer

Agent = Callable[[TrainingEnv, int, int], Any]
"""From an environment, a budget of steps and a seed, to a policy or a Stable-Baselines3 model.

An agent may instead yield policies as it goes. Each is then a point of its learning curve, and the
last is its result.
"""


class Diverged(ArithmeticError):
    """Training ended in numbers that are not finite."""


class Learner(ABC):
    """An agent that learns in instalments. Where the pauses fall does not change what it learns.

    The constructor takes no steps. Steps are taken with `env.batch`, which after a resume
    starts a fresh stream.
    """

    def __init__(
        self, env: TrainingEnv, steps: int, seed: int, settings: Json, given: Collection[str] = ()
    ) -> None:
        """A preset's value may be fitted to the budget. One that the user has `given` may not."""
        self.env, self.steps, self.seed = env, steps, seed
        self.settings, self.given = settings, given
        self.prepare()

    def prepare(self) -> None:
        """The rest of the constructor."""
        return

    def rehearse(self) -> None:
        """Learns just enough for a bad setting to show."""
        self.learn(min(self.steps, 256))

    def fitted(self, key: str, most: int) -> int:
        """A whole setting, which unless the user gave it is lowered to `most`."""
        value = check_integer(
            key, self.settings[key], at_least=0 if key == "learning_starts" else 1
        )
        return value if key in self.given else min(value, most)

    def lanes(self, most: int) -> int:
        """The setting `n_envs`, fitted likewise."""
        count = self.fitted("n_envs", most)
        if count > self.steps:
            raise InputError(f"n_envs={count} is more than the budget of {self.steps:,} steps")
        return count

    @classmethod
    def accepts(cls, preset: Json) -> set[str]:
        """The settings that a user may override."""
        return set(preset) - {"algorithm"}

    @abstractmethod
    def learn(self, until: int) -> None:
        """Goes on until about `until` steps are used in all, and never past the budget."""

    @abstractmethod
    def policy(self) -> Policy:
        """A copy of the current deterministic policy."""

    @abstractmethod
    def state(self) -> Json:
        """All that `restore` needs to go on in another process."""

    @abstractmethod
    def restore(self, state: Json) -> None: ...
