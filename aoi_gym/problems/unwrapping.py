"""The way down to our environments, through whatever a library has put around them."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from aoi_gym.common.errors import InputError, short_repr

_HOOK = "apply_beneath_wrappers"


def call_on_base_envs(env: Any, function: Callable[[Any], Any]) -> list[Any]:
    """Calls a function on each of our environments beneath `env`, even in other processes."""
    if isinstance(env, list | tuple) and env:
        return [answer for one in env for answer in call_on_base_envs(one, function)]
    if hasattr(type(env), "get_env_attr"):  # Tianshou's vector environments
        return call_on_base_envs(env.get_env_attr("unwrapped"), function)
    base = getattr(env, "unwrapped", env)
    if hasattr(type(base), _HOOK):
        return [base.apply_beneath_wrappers(function)]
    if hasattr(type(base), "steps_left"):
        raise InputError(
            "an agent's training environment cannot be scored, since that would tell the agent the "
            "optimum; return or yield the policy, and it is scored from outside"
        )
    if isinstance(getattr(base, "envs", None), list):
        return call_on_base_envs(base.envs, function)
    # A worker dies of a missing attribute, so ask first.
    if isinstance(base, gym.vector.AsyncVectorEnv) and all(base.call("has_wrapper_attr", _HOOK)):
        return list(base.call(_HOOK, function))
    if hasattr(base, "env_method") and all(base.env_method("has_wrapper_attr", _HOOK)):
        return base.env_method(_HOOK, function)
    raise InputError(f"{short_repr(env)} is not a problem, a task's name or an aoi_gym environment")
