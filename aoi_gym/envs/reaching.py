"""The way down to our environments, through whatever a library has put around them."""

from typing import Any

import gymnasium as gym

from aoi_gym.errors import InputError, brief


def ask_links(env: Any, method: str, *arguments: Any) -> list[Any]:
    """Calls a method of each of our environments beneath `env`, even in other processes."""
    if isinstance(env, list | tuple) and env:
        return [answer for one in env for answer in ask_links(one, method, *arguments)]
    if hasattr(env, "get_env_attr"):  # Tianshou's vector environments
        return ask_links(env.get_env_attr("unwrapped"), method, *arguments)
    base = getattr(env, "unwrapped", env)
    if hasattr(type(base), method):
        return [getattr(base, method)(*arguments)]
    if hasattr(type(base), "steps_left"):
        raise InputError(
            "an agent's training environment cannot be scored, since that would tell the agent the "
            "optimum; return or yield the policy, and it is scored from outside"
        )
    if isinstance(getattr(base, "envs", None), list):
        return ask_links(base.envs, method, *arguments)
    # A worker dies of a missing attribute, so ask first.
    if isinstance(base, gym.vector.AsyncVectorEnv) and all(base.call("has_wrapper_attr", method)):
        return list(base.call(method, *arguments))
    if hasattr(base, "env_method") and all(base.env_method("has_wrapper_attr", method)):
        return base.env_method(method, *arguments)
    raise InputError(f"{brief(env)} is not a Problem, a task's name or an aoi_gym environment")
