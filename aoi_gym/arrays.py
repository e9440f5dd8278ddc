"""The type names that the whole project shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool]
Json = dict[str, Any]

Policy = Callable[[Array], Array]
"""From observations, a row each with any state first and the newest delay last, to n waits."""
