"""A copy, in this process, of a vector environment whose parts are in other processes."""

import gc
import re
import sys
from typing import Any

import gymnasium as gym

from aoi_gym.common.errors import InputError
from aoi_gym.envs.shared import EPISODE_STEPS
from aoi_gym.envs.single import BaseEnv
from aoi_gym.interfaces.problem import BaseProblem
from aoi_gym.problems.unwrapping import call_on_base_envs
from aoi_gym.scoring.layers import PASS_THROUGH, USE_A_METER, Layers
from aoi_gym.scoring.randomness import seeded_global_generators


def local_copy(remote: Any, problem: BaseProblem) -> Any:
    """Return a vector environment of the same library, with copies of the workers' wrappers."""
    call = getattr(remote, "env_method", None) or remote.call
    if all(call("has_wrapper_attr", "apply_beneath_wrappers")):
        envs = call_on_base_envs(remote, _copy_stack)
    else:  # An agent's training environments do not let anything be called on them.
        envs = _bare_envs(call("__str__"), problem)
    makers = [lambda env=env: env for env in envs]
    if isinstance(remote, gym.vector.VectorEnv):
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=remote.autoreset_mode)  # type: ignore
    return sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv(makers)


def _copy_stack(base: Any) -> Any:
    """In a worker, find the wrappers around a base environment, and return a copy of them."""
    wrappers = (one for one in gc.get_objects() if issubclass(type(one), gym.Wrapper))
    around = [one for one in wrappers if "env" in vars(one) and one.unwrapped is base]
    layers = max(map(Layers, [base, *around]), key=lambda layers: len(layers.chain))
    if layers.normalisers:  # Each worker has statistics of its own, out of the user's reach.
        raise _refusal(layers.names[0])
    with seeded_global_generators(0):
        return layers.copy(lambda base: base.clone_with_simulator(base.problem.dynamics.start))[0]


def _bare_envs(descriptions: list[str], problem: BaseProblem) -> list[Any]:
    """Stand in for an agent's workers, unless their descriptions name a wrapper that may matter."""
    harmless = {name for _, name in PASS_THROUGH}
    for name in re.findall(r"<(\w+)(?=<)", "".join(descriptions)):
        if name not in harmless:
            raise _refusal(name)
    envs = (BaseEnv(problem, problem.dynamics.env_config(), price=0.0) for _ in descriptions)
    return [gym.wrappers.TimeLimit(env, EPISODE_STEPS) for env in envs]


def _refusal(name: str) -> InputError:
    return InputError(
        f"{name} is in another process, where it cannot be scored; use a DummyVecEnv or a "
        f"SyncVectorEnv, or {USE_A_METER}"
    )
