"""What links ask of a delay process: expectations, given one delay and over all of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from aoi_gym.common.aliases import Array, Indices

Rows = Indices | slice
ALL = slice(None)

OfAge = Callable[[Array], Array]


class ConditionalExpectation(Protocol):
    """A batch of observations, and expectations over the delay Y' that follows each."""

    observations: Array

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        """E[g(age + Y')], for one age in each of `rows`."""

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        """E[G(age + Y')]."""

    def mean(self, function: OfAge, ages: Array, rows: Rows = ALL) -> Array:
        """E[function(age + Y')], for a function that grows like G and is no rougher."""


@dataclass(frozen=True)
class Mesh:
    """The delays as a finite chain of nodes, whose step passes through a few hidden states.

    Its transition matrix is `to_hidden @ from_hidden`. I.i.d. delays need one hidden state.
    """

    given: ConditionalExpectation  # a row for each node
    probabilities: Array
    to_hidden: Array
    from_hidden: Array
    error: float = 0.0  # relative, in the means of the functions that the nodes were fitted to


class QuadratureRule(Protocol):
    """How one process integrates one penalty."""

    @property
    def offset(self) -> float:
        """E[q] = E[G(Y + Z + Y')] - offset: E[G(Y)], less the remainder."""

    @property
    def remainder(self) -> float:
        """What the far end of a polynomial tail adds to `mean_area`."""

    @property
    def error(self) -> float:
        """The relative error that `average` cannot see: the inner integral's and the tail's."""

    def given(self, observations: Array) -> ConditionalExpectation: ...

    def average(
        self,
        function: Callable[[ConditionalExpectation], Array],
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> tuple[Array, float]:
        """Stationary means of k functions, given as one of shape (k, n), and their error.

        `cuts` are normal scores at which the functions must be looked at.
        """

    def mesh(
        self,
        fit: Callable[[Array], Array] | None = None,
        max_nodes: int = 0,
        cuts: Array | None = None,
    ) -> Mesh:
        """Nodes for smooth functions, or else for `fit`: from delays to k functions of them."""

    def hidden_after(self, mesh: Mesh, observations: Array) -> Array:
        """`mesh.to_hidden`, for any observations."""
