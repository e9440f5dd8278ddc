"""A running copy of a user's environment, which reports what reaches the problem beneath it."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.common.aliases import Array, Json, ScalarOrArray
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import Dynamics, Simulator
from aoi_gym.scoring.layers import USE_A_METER

_VARIED_INFOS = 61  # A prime, so that their cycle is out of step with any other.
_INFO_EXPONENTS = (-2, 6)  # Their values are scaled by powers of ten in this range.
_NOT_ARRAYS = f"observations and actions must be arrays to be scored here; {USE_A_METER}"


class Recorder:
    """The simulator beneath a copy of the wrappers. It logs steps, and runs on across resets.

    Attributes:
        count: How many sub-environments it simulates, or 0 before it is started.
        steps: The observation, decision and `info` of each step since the log was cleared.
        shown: Observations to show in place of the simulated ones, with a row for each
            sub-environment. Each step then has an `info` of another size, so that a wrapper which
            reacts to rewards does not pass for a function of the observation.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.count = 0
        self.steps: list[tuple[Any, Any, Json]] = []
        self.shown: Array | None = None
        self._dynamics = dynamics
        self._simulator: Simulator
        self._varied_infos: list[Json] = []
        self._shown_steps = 0

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> "Recorder":
        """Start at the first reset only, with a seed from NumPy's global generator."""
        if not self.count:
            rng = np.random.default_rng(np.random.randint(2**31))
            self._simulator = self._dynamics.start(rng, count, memory)
            self.count, self.is_batch = count or 1, count is not None
        return self

    def reseed(self, rng: np.random.Generator) -> None:
        """Ignore a wrapper that reseeds the environment, since the run must go on."""

    def observations(self) -> Array:
        if self.shown is None:
            return self._simulator.observations()
        return (self.shown if self.is_batch else self.shown[0]).astype(np.float32)

    def step(self, decisions: ScalarOrArray) -> Json:
        if self.shown is None:
            observations, info = self._simulator.observations(), self._simulator.step(decisions)
        else:
            observations, info = None, self._varied_info(decisions)
        self.steps.append((observations, decisions, info))
        return info.copy()

    def _varied_info(self, decisions: ScalarOrArray) -> Json:
        if len(self._varied_infos) < _VARIED_INFOS:
            factor = 10 ** np.random.uniform(*_INFO_EXPONENTS)
            info = self._simulator.step(decisions)
            floats = {key: v for key, v in info.items() if np.asarray(v).dtype.kind == "f"}
            self._varied_infos.append(info | {key: factor * v for key, v in floats.items()})
        self._shown_steps += 1
        return self._varied_infos[(self._shown_steps - 1) % _VARIED_INFOS]


class Replica:
    """Steps a copied environment of any library, on arrays with a row for each sub-environment.

    When any episode ends, all the sub-environments are reset.

    Args:
        env: The copy, whose innermost environments run on the `recorders`.
        recorders: These may include some that `env` does not reach, which are left out.
        key: Where the observation is, if the environment steps on TorchRL's TensorDicts.

    Attributes:
        num_envs: The number of sub-environments.
        observations: What the outermost layer shows now.
        episode_step: The number of steps since the last reset.
    """

    def __init__(self, env: Any, recorders: list[Recorder], key: Any = "observation") -> None:
        self.env, self._key = env, key
        self._uses_tensordicts = hasattr(type(env), "rand_action")
        self._tensordict: Any = None
        first = self._reset_env()
        self.recorders = [recorder for recorder in recorders if recorder.count]
        self.num_envs = sum(recorder.count for recorder in self.recorders)
        self._uses_tensors = hasattr(first, "detach")
        if self._uses_tensordicts:
            self._is_batch = bool(env.batch_size)
        else:
            is_sized = hasattr(env, "num_envs") or hasattr(type(env), "__len__")
            self._is_batch = is_sized and not isinstance(env, gym.Env)
        self.observations, self.episode_step = self._as_rows(first), 0
        if len(self.observations) != self.num_envs:
            raise InputError(
                f"this environment does not give a row for each of its parts; {USE_A_METER}"
            )

    def space(self, name: str) -> Any:
        """Return one sub-environment's "observation" or "action" space, if one is declared."""
        prefix = "single_" if isinstance(self.env, gym.vector.VectorEnv) else ""
        space = getattr(self.env, f"{prefix}{name}_space", None)
        return space[0] if isinstance(space, list) else space

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of one sub-environment's action."""
        if self._uses_tensordicts:
            return tuple(self.env.action_spec.shape[len(self.env.batch_size) :])
        if getattr(self.space("action"), "shape", None) is None:
            raise InputError(_NOT_ARRAYS)
        return tuple(self.space("action").shape)

    def reset(self) -> None:
        self.observations, self.episode_step = self._as_rows(self._reset_env()), 0

    def step(self, actions: Array) -> None:
        given: Any = (actions if self._is_batch else actions[0]).copy()
        if self._uses_tensors:
            given = given.astype(np.float32) if given.dtype == float else given
            given = sys.modules["torch"].as_tensor(given)
        if self._uses_tensordicts:
            stepped = self.env.step(self._tensordict.set(self.env.action_key, given))
            self._tensordict = self.env.step_mdp(stepped)
            observations, ends = self._tensordict[self._key], [stepped["next", "done"]]
        else:
            observations, _, *ends, _ = self.env.step(given)
        if any(end is not False and np.asarray(end).any() for end in ends):
            self.reset()
        else:
            self.observations = self._as_rows(observations)
            self.episode_step += 1

    def action_masks(self) -> Array:
        """Return the current masks, as sb3-contrib asks for them."""
        if isinstance(self.env, gym.Env):
            return np.array([self.env.get_wrapper_attr("action_masks")()])
        if isinstance(self.env, gym.vector.VectorEnv):
            return np.array(self.env.unwrapped.call("action_masks"))  # type: ignore[attr-defined]
        return np.array(self.env.env_method("action_masks"))

    def show(self, observations: Array) -> None:
        """Make the innermost environments show these raw observations after the next step."""
        first = 0
        for recorder in self.recorders:
            recorder.shown = observations[first : first + recorder.count]
            first += recorder.count

    def take_decisions(self) -> list[Any] | None:
        """Clear the logs, and return each sub-environment's decision if each took one step."""
        decisions: list[Any] = []
        took_one_each = True
        for recorder in self.recorders:
            took_one_each &= len(recorder.steps) == 1
            for _, decision, _ in recorder.steps:
                decisions.extend(decision if recorder.is_batch else [decision])
            recorder.steps.clear()
        return decisions if took_one_each else None

    def _reset_env(self) -> Any:
        answer = self.env.reset()
        if self._uses_tensordicts:
            self._tensordict = answer
            return answer[self._key]
        return answer[0] if isinstance(answer, tuple) else answer

    def _as_rows(self, values: Any) -> Array:
        if isinstance(values, dict | tuple):
            raise InputError(_NOT_ARRAYS)
        rows = np.array(values.numpy(force=True) if self._uses_tensors else values)
        if rows.dtype.kind not in "biuf":
            raise InputError(_NOT_ARRAYS)
        return rows if self._is_batch else rows[None]
