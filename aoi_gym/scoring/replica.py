"""A running copy of a user's environment, which shows what passes through its wrappers."""

import copy
import sys
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.common.aliases import Array, Json, ScalarOrArray
from aoi_gym.common.errors import InputError
from aoi_gym.envs.shared import EPISODE_STEPS
from aoi_gym.interfaces.dynamics import Simulator
from aoi_gym.scoring.layers import METER, Layers, is_remote, local_vector
from aoi_gym.scoring.models import Model


class Recorder:
    """The motion of one stand-in. It goes on across resets, and can be told what to show."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._motion: Simulator | None = None
        self.lanes = 1
        self.shown: Array | None = None  # in place of the real observations, a row a lane
        self.steps: list[tuple[Array, ScalarOrArray, Json]] = []

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> "Recorder":
        if self._motion is None:
            own = np.random.default_rng(np.random.randint(2**31))
            self._motion, self.lanes = self._model.start(own, count, memory), count or 1
        return self

    def observations(self) -> Array:
        assert self._motion
        real = self._motion.observations()
        return real if self.shown is None else self.shown.astype(np.float32).reshape(real.shape)

    def step(self, decisions: ScalarOrArray) -> Json:
        assert self._motion
        seen, info = self._motion.observations(), self._motion.step(decisions)
        self.steps.append((seen, decisions, info.copy()))
        return info


class Replica:
    """Speaks each library's way of stepping, and gives NumPy arrays with a row for each lane.

    `bare` is the user's innermost environment, or one like it. Any episode's end resets all lanes.
    """

    def __init__(
        self, layers: Layers, bare: Any, model: Model, endless: bool, key: Any = "observation"
    ) -> None:
        self.recorders: list[Recorder] = []

        def stand_in(base: Any) -> Any:
            if is_remote(base):
                envs = [stand_in(bare) for _ in range(base.num_envs)]
                limited = [
                    env if endless else gym.wrappers.TimeLimit(env, EPISODE_STEPS) for env in envs
                ]
                return local_vector(base, limited)
            self.recorders.append(Recorder(model))
            return base.clone_with_simulator(self.recorders[-1].start)

        self.env, self._key = layers.copied(stand_in, endless), key
        self._has_tensordicts = hasattr(type(self.env), "rand_action")  # TorchRL's
        self._is_tensor = self._is_batch = False
        self._state: Any = None  # the last of those
        first = self._restart()
        self.lanes = sum(recorder.lanes for recorder in self.recorders)
        self._is_tensor = hasattr(first, "detach")
        if self._has_tensordicts:
            self._is_batch = bool(self.env.batch_size)
        else:
            self._is_batch = not isinstance(self.env, gym.Env) and (
                hasattr(self.env, "num_envs") or hasattr(type(self.env), "__len__")
            )
        self.observations = self._rows(first)
        if len(self.observations) != self.lanes:
            raise InputError(f"this environment does not give a row for each of its parts; {METER}")
        self.has_restarted = True

    @property
    def spaces(self) -> tuple[Any, Any]:
        """Of one lane, as far as the outermost layer declares them."""
        found = []
        for name in ("observation_space", "action_space"):
            is_vector = isinstance(self.env, gym.vector.VectorEnv)
            space = getattr(self.env, f"single_{name}" if is_vector else name, None)
            found.append(copy.deepcopy(space[0] if isinstance(space, list) else space))
        return found[0], found[1]

    def random_actions(self, count: int) -> Array:
        if self._has_tensordicts:
            return np.array([self._rows(self.env.action_spec.rand())[0] for _ in range(count)])
        space = self.spaces[1]
        if getattr(space, "shape", None) is None:
            raise InputError(f"observations and actions must be arrays to be scored here; {METER}")
        if isinstance(space, gym.spaces.Box):  # whose bounds may be as good as infinite
            low, high = space.low.clip(-1e6), space.high.clip(max=1e6)
            wide = (high - low) > 1e5
            shape = (count, *space.shape)
            near = np.random.normal(size=shape).clip(low, high)
            return np.where(wide, near, np.random.uniform(low, high, shape)).astype(space.dtype)
        space.seed(np.random.randint(2**31))
        return np.array([space.sample() for _ in range(count)])

    def reset(self) -> None:
        self.observations, self.has_restarted = self._rows(self._restart()), True

    def step(self, actions: Array) -> None:
        given: Any = np.array(actions if self._is_batch else actions[0])
        if self._is_tensor:
            given = sys.modules["torch"].as_tensor(
                given.astype(np.float32) if given.dtype == float else given
            )
        if self._has_tensordicts:
            stepped = self.env.step(self._state.set(self.env.action_key, given))
            self._state = self.env.step_mdp(stepped)
            observations, ends = self._state[self._key], [stepped["next", "done"]]
        else:
            observations, _, *ends, _ = self.env.step(given[()] if given.ndim == 0 else given)
        self.observations, self.has_restarted = self._rows(observations), False
        if any(np.asarray(end).any() for end in ends):
            self.reset()

    def raw_observations(self) -> Array:
        return np.vstack([recorder.observations() for recorder in self.recorders])

    def show(self, observations: Array) -> None:
        """What the stand-ins give at the end of the next step."""
        first = 0
        for recorder in self.recorders:
            recorder.shown, first = (
                observations[first : first + recorder.lanes],
                first + recorder.lanes,
            )

    def take_decisions(self) -> Array | None:
        """Those of the last step, a row a lane; or None unless each lane took exactly one."""
        is_even = all(len(recorder.steps) == 1 for recorder in self.recorders)
        rows = [
            decisions if seen.ndim == 2 else [decisions]
            for recorder in self.recorders
            for seen, decisions, _ in recorder.steps
        ]
        for recorder in self.recorders:
            recorder.steps.clear()
        return np.concatenate(rows) if is_even else None

    def _restart(self) -> Any:
        answer = self.env.reset()
        if self._has_tensordicts:
            self._state = answer
            return answer[self._key]
        return answer[0] if isinstance(answer, tuple) else answer

    def _rows(self, values: Any) -> Array:
        is_structured = isinstance(values, dict | tuple)
        rows = np.array(
            None if is_structured else values.numpy(force=True) if self._is_tensor else values
        )
        if rows.dtype.kind not in "biuf":
            raise InputError(f"observations and actions must be arrays to be scored here; {METER}")
        return rows if self._is_batch else rows[None]
