"""The way down to our environments, through whatever a library has put around them."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym

from aoi_gym.common.errors import InputError, short_repr

_HOOK = "apply_beneath_wrappers"


def call_on_base_envs(env: Any, function: Callable[[Any], Any]) -> list[Any]:
    """Call a function on each of our environments beneath `env`, even in other processes.

    Args:
        env: A single or a vector environment behind any wrappers, or a list of those.
        function: A function of one environment. To reach another process it must be picklable.

    Returns:
        The function's result for each environment.

    Raises:
        InputError: If `env` does not lead to our environments, or leads to an agent's own.
    """
    if isinstance(env, list | tuple) and env:
        return [answer for one in env for answer in call_on_base_envs(one, function)]
    if hasattr(type(env), "get_env_attr"):  # This is one of Tianshou's vector environments.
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

    is_async = isinstance(base, gym.vector.AsyncVectorEnv)
    call = base.call if is_async else getattr(base, "env_method", None)
    if call and all(call("has_wrapper_attr", _HOOK)):  # A worker dies of a missing attribute.
        answers = [pickle.loads(one) for one in call(_HOOK, partial(_call_in_worker, function))]
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers
    raise InputError(f"{short_repr(env)} is not a problem, a task's name or an aoi_gym environment")


def _call_in_worker(function: Callable[[Any], Any], env: Any) -> bytes:
    """Return a result or an exception as bytes, since either could otherwise kill the worker.

    A worker sends its results with plain pickle, which fails on a problem that holds a lambda.
    """
    try:
        return cloudpickle.dumps(function(env))
    except Exception as error:
        message = f"an environment in another process cannot be read: {error}"
        return pickle.dumps(error if isinstance(error, InputError) else InputError(message))
