"""The table of named delay processes, and the function that builds one from a user's input."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from aoi_gym.common import specs
from aoi_gym.common.checks import look_up
from aoi_gym.waiting.delays import chain, continuous, empirical_chain, scipy_distributions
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


class NewDistribution(Protocol):
    """A distribution of SciPy's newer kind, such as `scipy.stats.Uniform`."""

    def icdf(self, p: Any, /) -> Any: ...


DelayLike = str | Mapping[str, Any] | DelayProcess | Distribution | NewDistribution


def make_delay(spec: DelayLike) -> DelayProcess:
    """Build a delay process from a spec or a SciPy distribution. A process is returned as it is."""
    if isinstance(spec, DelayProcess):
        return spec
    if hasattr(spec, "ppf") or hasattr(spec, "icdf"):
        return scipy_distributions.from_distribution(spec)
    name, parameters = specs.parse(spec)
    if name.startswith("scipy."):
        eta, cap = parameters.pop("eta", 0), parameters.pop("cap", None)
        return scipy_distributions.from_name(name.removeprefix("scipy."), parameters, eta, cap)
    process = specs.call(name, look_up("delay", name, DELAYS), parameters)
    # Keep the user's name for the process, such as "two-state" for what is built as a chain.
    if process.spec["name"] != name:
        given = {key: value for key, value in parameters.items() if value is not None}
        process.spec = {"name": name} | {k: np.array(v, float).tolist() for k, v in given.items()}
    return process
