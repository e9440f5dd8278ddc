"""The single environment.

`BaseEnv` is the whole environment, for a waiting or a scheduling problem. Its two subclasses only
translate the keywords of `gym.make`. Stored specs name them as entry points, so they must stay.
"""

import copy
from collections import deque
from collections.abc import Callable
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from aoi_gym.common.aliases import Array, Json, ScalarOrArray
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.common.files import PathLike
from aoi_gym.envs.shared import (
    StepListener,
    initial_price,
    problem_from_arguments,
    reward,
    storable_spec,
)
from aoi_gym.interfaces.dynamics import EnvConfig, Simulator, SimulatorFactory
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scheduling.problem import Scheduling
from aoi_gym.waiting.problem import Problem

_RENDERED_STEPS = 20


class BaseEnv(gym.Env[Array, Any]):
    """A Gymnasium environment that simulates one problem.

    Args:
        problem: The problem, whose `dynamics` give the spaces and the steps.
        config: The checked keywords that shape the observations and the actions.
        price: The price c in the reward. With None it is the optimal price.
        render_mode: "rgb_array", or None.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        problem: BaseProblem,
        config: EnvConfig,
        price: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise unknown_name_error("render mode", render_mode, ["rgb_array"])
        self.problem = problem
        self.config = config
        self.memory = config.memory
        self.price = initial_price(problem, price)
        self.observation_space, self.action_space = problem.dynamics.spaces(config)
        self.render_mode = render_mode
        self.metadata = dict(self.metadata)  # Gymnasium's vector environments write to it.
        self.step_listeners: dict[str, StepListener] = {}

        self._dynamics = problem.dynamics
        self._start_simulator: SimulatorFactory = problem.dynamics.start
        self._simulator: Simulator | None = None
        self._recent_steps: deque[tuple[Array, ScalarOrArray, Json]] = deque()
        self._spec: EnvSpec | None = None

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Array, Json]:
        """Start an episode.

        Where decisions change later states, a reset without a seed keeps the current state.
        Otherwise an agent could escape the consequences of its actions at each time limit.
        """
        super().reset(seed=seed)
        if seed is not None or self._simulator is None or not self._dynamics.is_stateful:
            self._simulator = self._start_simulator(self.np_random, None, self.memory)
            self._recent_steps = deque(maxlen=_RENDERED_STEPS)
            if self._dynamics.is_stateful:
                for listener in self.step_listeners.values():
                    listener(self._simulator.observations(), None, None)
        return self._simulator.observations(), self._dynamics.empty_info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Json]:
        """Take one step. An episode never terminates, and `gym.make` adds the time limit."""
        simulator = self._simulator
        if simulator is None:
            raise InputError("call reset before step")
        decision = self._dynamics.decide_one(action)
        if self.step_listeners or self.render_mode:
            observation = simulator.observations()
            for listener in self.step_listeners.values():
                listener(observation, decision, None)
        info = simulator.step(decision)
        if self.render_mode:
            self._recent_steps.append((observation, decision, info.copy()))
        info["penalty"] = float(info["penalty"])
        return simulator.observations(), reward(info, self.price), False, False, info

    def render(self) -> Any:
        """Draw the ages over the last 20 steps as an RGB array."""
        if self.render_mode is None:
            return None
        if self._simulator is None or not self._recent_steps:
            return self._dynamics.render(None)
        earlier, decisions, infos = zip(*self._recent_steps, strict=True)
        observations = [*earlier, self._simulator.observations()]
        return self._dynamics.render(Trajectory.from_steps(observations, decisions, infos))

    @property
    def np_random(self) -> np.random.Generator:
        """The source of all randomness. Assigning a generator reseeds the environment.

        The current state is kept, so this gives a copy of an environment a future of its own.
        """
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = rng, -1  # Gymnasium's mark of an unknown seed.
        if self._simulator is not None:
            self._simulator.reseed(rng)

    @property
    def spec(self) -> EnvSpec | None:
        """The spec that `gym.make` assigned, in a form that can be written as JSON."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = storable_spec(spec, self.problem)

    def apply_beneath_wrappers(self, function: Callable[[Self], Any]) -> Any:
        """Call a function on this environment, which lets scoring reach it in another process."""
        return function(self)

    def clone_with_simulator(self, start_simulator: SimulatorFactory) -> Self:
        """Return an independent copy that is not yet reset, and runs the given simulator.

        Scoring puts such copies beneath a copy of the user's wrappers.
        """
        clone = copy.copy(self)
        BaseEnv.__init__(clone, self.problem, self.config, price=0.0)
        clone.price, clone._spec = self.price, self._spec
        clone.np_random = np.random.default_rng(np.random.randint(2**31))
        clone._start_simulator = start_simulator
        return clone


class UpdateOrWaitEnv(BaseEnv):
    """A source sees how long its last update took (Y), and chooses how long to wait (Z).

    The observation holds the last `memory` delays, with the newest last. If the link has a state,
    such as a battery's charge, that comes first.

    The action is the wait Z, between 0 and `max_wait`. A finite value outside that range is
    clipped, and NaN is an error.

    The reward is -q + price * interval, where q is the age penalty that accrues until the next
    decision (eq. 5 of the paper).

    `info` has "penalty" (q), "interval" (the time between two sends), "elapsed" (the time between
    two decisions) and "cost" (1 / max_rate - interval, or 0 with no rate cap). On a lossy link it
    also has "lost".

    An episode never terminates, and `gym.make` adds a time limit. On a link where a wait changes
    later states, a reset without a seed keeps the link's state.

    Args:
        problem: The problem, or the path of its file. The default is built from `problem_keywords`.
        price: The price in the reward. The default is the optimal price from the solver, at which
            the policy that maximises the return also minimises the average penalty. To change it
            later, assign to `env.unwrapped.price`, since wrappers do not pass an assignment on.
        memory: How many delays an observation holds. The default is as many as the next delay
            depends on.
        tight_bounds: Whether the observation space has the true bounds of the delays, with infinity
            where there is none.
        render_mode: "rgb_array", or None.
        **problem_keywords: The keywords of `Problem`. The default delays are those of TwoState.

    Raises:
        InputError: If the problem is ill-posed, or is given both whole and as keywords.

    Example:
        >>> env = gym.make("aoi_gym/UpdateOrWait-v0", delay="constant:value=1", price=2)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, _, _, info = env.step(np.array([1.0]))
        >>> info["penalty"], info["interval"], reward
        (4.0, 2.0, 0.0)
    """

    def __init__(
        self,
        problem: Problem | PathLike | None = None,
        *,
        price: float | None = None,
        memory: int | None = None,
        tight_bounds: bool = False,
        render_mode: str | None = None,
        **problem_keywords: Any,
    ) -> None:
        chosen = problem_from_arguments(Problem, problem, problem_keywords)
        config = chosen.dynamics.env_config(memory=memory, tight_bounds=tight_bounds)
        super().__init__(chosen, config, price, render_mode)


class SchedulingEnv(BaseEnv):
    """In each time slot, a scheduler sees the age of every source and picks which of them send.

    The observation holds the ages of the N sources. If any source's `arrival` is below 1, N flags
    follow, which are 1 for the sources that have an update ready.

    With one channel, action i < N serves source i, and action N leaves the channel idle. With more
    channels, or with `priorities`, the action holds a priority for each source. The highest
    positive priorities get the channels, and the first source wins a tie. Only their order and sign
    matter, so they are never clipped.

    If the problem has a `MarkovSource`, the observation holds each source's state, side by side. A
    source may then have several ways to send. The discrete actions are those of each source in
    order, and then the idle one. The priorities likewise have an entry for each way to send.

    The reward is -q + price, where q is the weighted penalty of the new ages plus any send costs.

    `info` has "penalty" (q), "interval" and "elapsed" (both always 1), and "cost" (always 0). With
    Markov sources it also has "penalties", an array with each source's part of q.

    An episode never terminates, and `gym.make` adds a time limit. A reset without a seed keeps the
    current ages.

    Args:
        problem: The problem, or the path of its file. The default is built from `problem_keywords`.
        price: The price in the reward. The default is the optimal average penalty, or the lower
            bound on it if the problem is too large to solve.
        priorities: Whether the action is a row of priorities even with one channel.
        tight_bounds: This has no effect, since the observation space always has the true bounds.
        render_mode: "rgb_array", or None.
        **problem_keywords: The keywords of `Scheduling`. The default sources are those of Pair.

    Raises:
        InputError: If the problem is ill-posed, or is given both whole and as keywords.

    Example:
        >>> env = gym.make("aoi_gym/Scheduling-v0", sources=[{"count": 2}], max_age=5)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, _, _, info = env.step(0)
        >>> observation.tolist(), info["penalty"]
        ([1.0, 2.0], 3.0)
    """

    def __init__(
        self,
        problem: Scheduling | PathLike | None = None,
        *,
        price: float | None = None,
        priorities: bool = False,
        tight_bounds: bool = True,
        render_mode: str | None = None,
        **problem_keywords: Any,
    ) -> None:
        chosen = problem_from_arguments(Scheduling, problem, problem_keywords)
        config = chosen.dynamics.env_config(priorities=priorities)
        super().__init__(chosen, config, price, render_mode)
