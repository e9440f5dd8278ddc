"""The units that a network sees, all measured from the run's own first steps.

One preset then fits every task and every unit. No scaling of the reward moves the optimum.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from gymnasium.spaces import Space

from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Policy
from aoi_gym.agent_api import Array, Json, StoredPolicy


@dataclass(frozen=True)
class Step:
    """What a batch just did. The actions are the network's own."""

    before: Array
    actions: Array
    after: Array
    info: Json
    intent: Policy | None = None  # from features to the learner's actions without noise, if known


class Scaling(ABC):
    """A frozen dataclass, whose fields a checkpoint stores."""

    unit: float  # a typical penalty rate
    can_replay: ClassVar[bool] = False  # whether a step's features and action tell its reward

    @classmethod
    @abstractmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Spends `steps` of the batch."""

    @classmethod
    @abstractmethod
    def probe(cls, env: TrainingEnv) -> Array:
        """Raw observations on which to compare a network with its copy."""

    @classmethod
    @abstractmethod
    def unscaled_network(
        cls, env: TrainingEnv, layers: list[Json], is_squashed: bool
    ) -> StoredPolicy:
        """The policy of layers that learned without any scaling."""

    @abstractmethod
    def spaces(self, env: Any) -> tuple[Space[Any], Space[Any]]:
        """Of the network's observations and actions."""

    @abstractmethod
    def features(self, observations: Array) -> Array:
        """What the network sees of raw observations."""

    @abstractmethod
    def raw_actions(self, actions: Array) -> Array:
        """What the environment is given for a batch of the network's actions."""

    @abstractmethod
    def rewards(self, known: Json, step: Step, price: float) -> Array:
        """About 1 in size, and linear in the price. `known` is what agents know of the problem."""

    def replayed(
        self, env: TrainingEnv, before: Array, actions: Array, after: Array, intent: Policy
    ) -> Array:
        """Today's rewards for old steps, from their features, if it `can_replay`."""
        raise NotImplementedError

    @abstractmethod
    def network(self, env: TrainingEnv, layers: list[Json]) -> StoredPolicy:
        """The policy of layers from features to an action, with both maps folded in."""
