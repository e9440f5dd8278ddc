"""Delay processes, and the registry that builds them from specs."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from aoi_gym.common import specs
from aoi_gym.common.checks import look_up
from aoi_gym.waiting.delays import chain, continuous, empirical_chain
from aoi_gym.waiting.delays.fading import FadingChannel
from aoi_gym.waiting.delays.geometric import Geometric
from aoi_gym.waiting.delays.process import DelayProcess

DELAYS: dict[str, Callable[..., DelayProcess]] = {
    "constant": chain.constant,
    "two-state": chain.two_state,
    "periodic": chain.periodic,
    "geometric": Geometric,
    "chain": chain.Chain,
    "binned": empirical_chain.binned,
    "fading": FadingChannel,
    "lognormal": continuous.lognormal,
    "exponential": continuous.exponential,
    "erlang": continuous.erlang,
    "uniform": continuous.uniform,
    "hyperexponential": continuous.hyperexponential,
}


class Distribution(Protocol):
    """A frozen distribution of scipy.stats."""

    def ppf(self, q: Any) -> Any: ...


DelayLike = str | Mapping[str, Any] | DelayProcess | Distribution


def make_delay(spec: DelayLike) -> DelayProcess:
    """A delay process from a spec, a frozen scipy.stats distribution, or a `DelayProcess`."""
    if isinstance(spec, DelayProcess):
        return spec
    if hasattr(spec, "ppf"):
        return continuous.from_distribution(spec)
    name, parameters = specs.parse(spec)
    if name.startswith("scipy."):
        eta, cap = parameters.pop("eta", 0), parameters.pop("cap", None)
        return continuous.scipy_named(name.removeprefix("scipy."), parameters, eta, cap)
    process = specs.call(name, look_up("delay", name, DELAYS), parameters)
    if process.spec["name"] != name:  # a builder's shorthand, such as two-state for a chain
        given = {key: value for key, value in parameters.items() if value is not None}
        process.spec = {"name": name} | {k: np.array(v, float).tolist() for k, v in given.items()}
    return process
