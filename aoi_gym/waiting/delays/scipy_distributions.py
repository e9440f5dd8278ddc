"""Delay processes from the continuous distributions of scipy.stats, as objects or by name.

Importing scipy.stats takes half a second, so each function here imports it only when it is called.
"""

import math
from types import SimpleNamespace
from typing import Any

from aoi_gym.common.aliases import Json
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError, unknown_name_error
from aoi_gym.waiting.delays.continuous import Continuous
from aoi_gym.waiting.delays.tabulated import Tabulated


def from_distribution(distribution: Any, *, eta: float = 0, cap: float | None = None) -> Continuous:
    """Make a delay process from a continuous distribution of scipy.stats.

    `Problem` accepts a distribution directly, so you need this function only for `eta` or `cap`.

    Args:
        distribution: A frozen distribution, such as `stats.gamma(2)`, an `rv_histogram`, or one of
            your own subclass of `rv_continuous`; or one of SciPy's newer kind, such as
            `stats.Uniform(a=1, b=2)` or a `stats.Mixture`. Its support may have gaps. A problem can
            be saved to a file only with a frozen distribution of one of SciPy's named families.
        eta: How strongly successive delays are correlated, between -1 and 1. Each delay is the
            distribution's quantile at a Gaussian AR(1) process with this coefficient.
        cap: The longest delay. Any longer one is replaced by this value.

    Returns:
        A `DelayProcess` to pass to `Problem`.

    Raises:
        InputError: If the distribution is not continuous, can be negative, or has quantiles that
            SciPy cannot compute accurately.

    Example:
        >>> from scipy import stats
        >>> delay = aoi_gym.from_distribution(stats.gamma(2, scale=3), eta=0.5)
        >>> print(delay, delay.mean)
        scipy.gamma:a=2,scale=3,eta=0.5 6.0
    """
    from scipy import stats

    if hasattr(distribution, "icdf") and not isinstance(distribution, type):
        return Continuous(Tabulated(_as_frozen(distribution)), eta, cap)
    if isinstance(distribution, stats.rv_continuous) and not distribution.shapes:
        distribution = distribution()  # An `rv_histogram`, for example, is complete as it is.
    if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        raise InputError(
            "give a frozen continuous distribution, such as scipy.stats.lomax(c=3), or use "
            "aoi_gym.Chain for discrete delays"
        )
    process = Continuous(Tabulated(distribution), eta, cap)
    family = distribution.dist
    is_scipys_family = type(getattr(stats, family.name, None)) is type(family)
    if is_scipys_family:
        names = (*_shape_names(family), "loc", "scale")
        given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
        given |= {"eta": eta, "cap": cap}
        parameters = {key: float(value) for key, value in given.items() if value is not None}
        process.spec = {"name": f"scipy.{family.name}", **parameters}
    return process


def from_name(name: str, parameters: Json, eta: float = 0, cap: float | None = None) -> Continuous:
    """Make the process of a spec such as `scipy.lomax:c=3`, which uses SciPy's parameter names."""
    from scipy import stats

    families = {key: v for key, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    if name not in families:
        raise unknown_name_error("continuous scipy.stats distribution", name, families)
    shapes = _shape_names(families[name])
    for key in parameters:
        if key not in (*shapes, "loc", "scale"):
            accepted = (*shapes, "loc", "scale", "eta", "cap")
            raise unknown_name_error(f"scipy.{name} parameter", key, accepted)
    for key in shapes:
        if key not in parameters:
            raise InputError(f"scipy.{name} needs {key}, as in scipy.{name}:{key}=...")
    checked = {
        key: _check_shape(key, value) if key in shapes else check_number(key, value)
        for key, value in parameters.items()
    }
    return from_distribution(families[name](**checked), eta=eta, cap=cap)


def _check_shape(name: str, value: Any) -> float:
    """Check a shape parameter, which may be infinite, as the upper end of `truncnorm` often is.

    JSON has no infinity, so our files hold null in its place. That always means plus infinity,
    since no distribution of non-negative delays has a parameter of minus infinity.
    """
    if value is None:
        return math.inf
    return value if isinstance(value, float) and math.isinf(value) else check_number(name, value)


def _as_frozen(distribution: Any) -> SimpleNamespace:
    """Give a distribution of SciPy's newer kind the method names of a frozen one."""
    if any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__):
        raise InputError("give a continuous distribution, or use aoi_gym.Chain for discrete delays")
    try:
        return SimpleNamespace(
            support=distribution.support,
            mean=distribution.mean,
            cdf=distribution.cdf,
            sf=distribution.ccdf,
            logsf=distribution.logccdf,
            ppf=distribution.icdf,
            isf=distribution.iccdf,
        )
    except AttributeError:
        raise InputError("give a distribution of scipy.stats, such as stats.lomax(c=3)") from None


def _shape_names(family: Any) -> list[str]:
    """List a family's parameters other than `loc` and `scale`."""
    return (family.shapes or "").replace(",", " ").split()
