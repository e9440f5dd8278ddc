"""The type names that the whole project shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool]
Json = dict[str, Any]

ScalarOrArray = Any
"""A plain Python value for one environment, or an array with a row for each of several."""

Policy = Callable[[Array], NDArray[Any]]
"""A function that takes a batch of observations, and returns an action for each row.

An action is a wait, the index of a source, or a row of priorities.
"""
