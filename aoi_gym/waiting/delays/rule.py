"""The expectations that a solver asks of a delay process.

After a delay Y and a wait Z, a step costs q = G(Y + Z + Y') - G(Y), where Y' is the next delay
and G is the integral of the age penalty g (eq. 5 of the paper). In names, g is the *rate* and G is
the *area*. The mean of q is two nested expectations:

- The inner one is over Y' given Y. A `ConditionalExpectation` computes it.
- The outer one is over the stationary distribution of Y. `QuadratureRule.average` computes it.

A link with a state of its own, such as a battery, needs the delays as a finite Markov chain
instead. `QuadratureRule.mesh` gives that chain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from aoi_gym.common.aliases import Array, Indices

Rows = Indices | slice
"""A selection from a batch of observations, in which a row may appear more than once."""

ALL = slice(None)

AgeFunction = Callable[[Array], Array]
"""A function that is applied to each element of an array of ages."""


class ConditionalExpectation(Protocol):
    """Expectations over the next delay Y', given each of a batch of observations.

    Each method takes one age for each selected row of `observations`.
    """

    observations: Array

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        """Return E[g(age + Y')] for each row."""

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        """Return E[G(age + Y')] for each row."""

    def mean(self, function: AgeFunction, ages: Array, rows: Rows = ALL) -> Array:
        """Return E[function(age + Y')], for a function that grows like G and is as smooth."""


@dataclass(frozen=True)
class Mesh:
    """A finite Markov chain that stands in for the delays. Its states are called nodes.

    The transition matrix is stored as the product `to_hidden @ from_hidden`: a step goes from a
    node to one of a few hidden states, and from there to the next node. This keeps linear systems
    small. For example, i.i.d. delays need only one hidden state.

    Attributes:
        given: The conditional expectations, with one observation for each node.
        probabilities: The stationary probability of each node.
        to_hidden: The probability of each hidden state after each node.
        from_hidden: The probability of each node after each hidden state.
        error: The relative error in the means of the functions that the nodes were fitted to.
    """

    given: ConditionalExpectation
    probabilities: Array
    to_hidden: Array
    from_hidden: Array
    error: float = 0.0


class QuadratureRule(Protocol):
    """A way to compute the expectations of one penalty under one delay process."""

    @property
    def offset(self) -> float:
        """E[G(Y)] - `remainder`. Subtracting this from the average of `mean_area` gives E[q]."""

    @property
    def remainder(self) -> float:
        """The part of E[G(age + Y')] that `mean_area` omits, from the far end of a heavy tail."""

    @property
    def error(self) -> float:
        """The relative error of the inner expectation and the tail, which `average` omits."""

    def given(self, observations: Array) -> ConditionalExpectation:
        """Return the expectations over the delay that follows each observation."""

    def average(
        self,
        function: Callable[[ConditionalExpectation], Array],
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> tuple[Array, float]:
        """Average k functions of the observation over the stationary distribution.

        Args:
            function: Computes all k functions for a batch of n observations, with shape (k, n).
            tolerance: The relative error to aim for.
            max_points: Roughly the most observations to use.
            cuts: The normal scores (see `scores.py`) of delays that must be among those
                observations, such as the delays at which a policy jumps.

        Returns:
            The k means, and an estimate of their relative error.
        """

    def mesh(
        self,
        fit: Callable[[Array], Array] | None = None,
        max_nodes: int = 0,
        cuts: Array | None = None,
    ) -> Mesh:
        """Approximate the delays by a finite chain.

        Args:
            fit: Computes k functions of n delays, with shape (k, n). Nodes are added until their
                means are accurate. Without it, the nodes suit any smooth function.
            max_nodes: Roughly the most nodes that `fit` may lead to.
            cuts: Normal scores of delays at which the functions may jump or bend.
        """

    def hidden_after(self, mesh: Mesh, observations: Array) -> Array:
        """Return rows like those of `mesh.to_hidden`, for observations that need not be nodes."""
