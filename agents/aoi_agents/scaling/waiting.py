"""The parts that the scalings of all links share: logarithms of observations, and a range of waits.

A network's action lies in [-1, 1]. The actions up to `zero_action` all mean no wait, since a policy
whose output is squashed by tanh could never reach a single point at the edge. From there the wait
grows linearly, up to `longest_wait` at the action 1.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, Space

from aoi_agents.scaling.base import MAX_FEATURE, Scaling
from aoi_agents.training_env import TrainingEnv
from aoi_gym.agent_api import Array, Json, Network, check_number, waits_at_price


@dataclass(frozen=True)
class WaitScaling(Scaling):
    """A scaling whose features are (log(1 + observation / scale) - centre) / spread.

    Attributes:
        scale: A typical observation. Like the next two, it is one number or one for each column.
        centre: The mean of the logarithms.
        spread: Their standard deviation.
        longest_wait: The wait at the action 1.
        zero_action: The action at and below which the wait is zero.
        unit: A typical penalty per unit of time.
        pull: The weight of the regulariser `no_wait_cost`, which pulls actions up to `zero_action`.
        pull_scale: A factor on that cost, which each subclass applies in its `rewards`.
    """

    released: ClassVar[tuple[str, ...]] = ("scaling", "waiting-scaling")

    scale: Any
    centre: Any
    spread: Any
    longest_wait: float
    zero_action: float
    unit: float
    pull: float = field(kw_only=True)
    pull_scale: float = field(kw_only=True)

    @staticmethod
    def action_fields(
        env: TrainingEnv, settings: Json, average_penalty: float, scale: float, min_range: float
    ) -> Json:
        """Choose the range of waits, and return the fields that describe the actions.

        An optimal wait ends when the expected penalty rate reaches the price of time (the paper's
        eq. 17). Unless a rate cap binds, that price is at most any policy's average penalty. So the
        range reaches the age at which the penalty rate equals the measured `average_penalty`, or
        `min_range` if that is more. `scale` is a typical time, which sets the precision.
        """
        (age,) = waits_at_price(
            lambda ages, _: env.penalty.rate(ages),
            np.zeros(1),
            average_penalty,
            env.max_wait,
            1e-6 * scale,
        )
        headroom = check_number("headroom", settings["headroom"], above=0)
        return {
            "longest_wait": float(min(headroom * max(age, min_range), env.max_wait)),
            "zero_action": check_number("rest", settings["rest"], at_least=-1, below=1),
            "pull": check_number("pull", settings["pull"], at_least=0),
            "pull_scale": check_number("pull_scale", settings["pull_scale"], at_least=0),
        }

    def features(self, observations: Array) -> Array:
        return (np.log1p(observations / self.scale) - self.centre) / self.spread

    def raw_actions(self, actions: Array) -> Array:
        above_zero = np.asarray(actions, dtype=float)[:, 0] - self.zero_action
        return self.longest_wait * (above_zero / (1 - self.zero_action)).clip(0, 1)

    def no_wait_cost(self, actions: Array) -> Array:
        """Return a regulariser, which grows as an action falls below `zero_action`.

        All those actions mean no wait, so without it no gradient would lead back to a positive one.
        """
        return self.pull * (self.zero_action - actions[:, 0]).clip(0) ** 2

    def spaces(self, env: Any) -> tuple[Space[Any], Space[Any]]:
        return Box(-MAX_FEATURE, MAX_FEATURE, env.observation_space.shape), Box(-1, 1, (1,))

    @classmethod
    def example_observations(cls, env: TrainingEnv) -> Array:
        uniform = np.random.default_rng(0).random((64, len(env.state) + env.memory))
        return env.max_wait * uniform**4  # Most delays are far shorter than the longest wait.

    @classmethod
    def unscaled_network(cls, env: TrainingEnv, layers: list[Json], is_squashed: bool) -> Network:
        if is_squashed:  # Stable-Baselines3 stretches [-1, 1] to the action space.
            layers = [*layers, _linear_layer(env.max_wait / 2, env.max_wait / 2)]
        return Network(layers, None, env.max_wait, env.state)

    def network(self, env: TrainingEnv, layers: list[Json]) -> Network:
        """Fold the standardisation into the first layer, and add a layer that gives the wait."""
        first, *later = layers
        weight = first["weight"] / self.spread
        first = first | {"weight": weight, "bias": first["bias"] - (self.centre * weight).sum(1)}
        slope = self.longest_wait / (1 - self.zero_action)
        to_wait = _linear_layer(slope, -slope * self.zero_action)
        return Network([first, *later, to_wait], self.scale, self.longest_wait, env.state)


def _linear_layer(slope: float, intercept: float) -> Json:
    return {"weight": [[slope]], "bias": [intercept], "activation": "identity"}
