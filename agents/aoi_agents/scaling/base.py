"""The interface of a scaling, which each family of problems implements.

A scaling does the work of `VecNormalize` and `RescaleAction`, but its constants (its *units*) are
measured once, at the start of a run. A raw reward is price * interval - penalty, where the *price*
is what the agent earns for each unit of time.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

from gymnasium.spaces import Space

from aoi_agents.presets import released_values
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import Policy
from aoi_gym.agent_api import Array, Json, StoredPolicy

MAX_FEATURE = 1e4
"""The bound of a scaled observation space.

It must never change, because Stable-Baselines3 compares the spaces when it loads a saved model.
"""


@dataclass(frozen=True)
class Step:
    """One step of a batch of environments.

    Attributes:
        before: The raw observations before the step.
        actions: The actions, in the network's units.
        after: The raw observations after the step.
        info: The step's `info`.
        greedy_policy: The learner's function from features to actions without noise, if known.
    """

    before: Array
    actions: Array
    after: Array
    info: Json
    greedy_policy: Policy | None = None


class Scaling(ABC):
    """The maps between an environment and a network.

    A subclass is a frozen dataclass. Checkpoints and saved models store its fields by name. To add
    one, name its `family` and list it in `SCALINGS` in `units.py`.
    """

    family: ClassVar[str]
    """The family of problems that it is for."""

    released: ClassVar[tuple[str, ...]]
    """The names of the tables `[released.NAME]` in `presets.toml` that hold its default settings.

    Those defaults never change, so they also serve for whatever an earlier release stored.
    """

    can_recompute_rewards: ClassVar[bool] = False
    """Whether it implements `recomputed_rewards`."""

    unit: float
    """A typical penalty per unit of time."""

    @classmethod
    @abstractmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Measure the units, by spending about `steps` steps on the batch."""

    @classmethod
    def from_fields(cls, stored: Json) -> Self:
        """Rebuild a stored scaling. A field that it lacks takes its default from `released`."""
        values = released_values(*cls.released) | stored
        return cls(**{field.name: values[field.name] for field in fields(cls)})  # type: ignore[arg-type]

    def to_fields(self) -> Json:
        """Return the fields by name, as they are stored."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @classmethod
    @abstractmethod
    def example_observations(cls, env: TrainingEnv) -> Array:
        """Return raw observations on which to compare a model with its exported copy."""

    @classmethod
    @abstractmethod
    def unscaled_network(
        cls, env: TrainingEnv, layers: list[Json], is_squashed: bool
    ) -> StoredPolicy:
        """Build the policy of layers that were trained on the raw environment.

        `is_squashed` says that they end in tanh, whose range is stretched to the action space.
        """

    @abstractmethod
    def network(self, env: TrainingEnv, layers: list[Json]) -> StoredPolicy:
        """Build the policy, on raw observations, of layers that were trained in these units."""

    @abstractmethod
    def spaces(self, env: Any) -> tuple[Space[Any], Space[Any]]:
        """Return the network's observation space and action space for a raw environment."""

    @abstractmethod
    def features(self, observations: Array) -> Array:
        """Convert raw observations into the network's inputs."""

    @abstractmethod
    def raw_actions(self, actions: Array) -> Array:
        """Convert a batch of the network's actions into the environment's."""

    @abstractmethod
    def rewards(self, known: Json, step: Step, price: float) -> Array:
        """Compute a step's scaled rewards.

        They must be linear in the price, so that a replay buffer can bring them up to date when the
        price changes. `known` is `TrainingEnv.known`, which holds what an agent may know of the
        problem.
        """

    def recomputed_rewards(
        self, env: TrainingEnv, before: Array, actions: Array, after: Array, greedy_policy: Policy
    ) -> Array:
        """Compute the rewards of past steps from their features, at the current price."""
        raise NotImplementedError
