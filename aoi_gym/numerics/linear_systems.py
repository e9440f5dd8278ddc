"""The sparse linear equations of a Markov chain, which all have the form (I - P) x = b."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from aoi_gym.common.aliases import Array, Mask

_LEAK = 1e-14
_BACKWARD_ERROR = 1e-14  # A solution is accepted if each equation holds to this relative error.
_REFINEMENTS = 3
_KRYLOV_ITERATIONS = 100
_MIN_KRYLOV_SIZE = 500  # Below this many unknowns, even dense factors are quick.
_SPARSE_FILL = 30  # Factors with at most this many times the matrix's entries count as sparse.


def identity_minus(transitions: sparse.csr_array, states: Mask) -> tuple[sparse.csr_array, Array]:
    """Return I - P among some states of a chain, and the leak that was added to each row.

    A chain may leave a set of states with a probability such as 1e-60, which makes I - P singular
    in floating point. So each state leaks a share of 1e-14 of its outflow, as a discount would.
    The diagonal is the sum of the outflows, which is accurate even where P[s, s] is nearly 1.
    """
    moves = transitions - sparse.diags_array(transitions.diagonal())
    leaving = moves[states]
    outflows = leaving.sum(axis=1)
    leaks = _LEAK * outflows
    return (sparse.diags_array(outflows + leaks) - leaving[:, states]).tocsr(), leaks


class LinearSystem:
    """Solves A x = b for one sparse matrix A and any number of right-hand sides.

    The chain of an age mixes slowly but has sparse LU factors. A chain with scattered transitions
    has dense factors, but mixes quickly, so that a Krylov method needs few iterations. Unless
    `prefer_factors` is set, the Krylov method is tried first, and its answer is checked.
    """

    def __init__(self, matrix: sparse.csr_array, prefer_factors: bool = False) -> None:
        self._matrix = matrix
        self._tries_krylov = not prefer_factors and matrix.shape[0] >= _MIN_KRYLOV_SIZE
        self._factors: linalg.SuperLU | None = None

    @property
    def has_sparse_factors(self) -> bool:
        """Whether Krylov iterations failed but factoring was cheap.

        A caller should then set `prefer_factors` for any similar matrix.
        """
        if not self._tries_krylov or self._factors is None:
            return False
        return bool(self._factors.nnz <= _SPARSE_FILL * self._matrix.nnz)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Return x for a matrix `right`, which has a column for each right-hand side.

        The answer is refined until each equation holds by itself, so that even its tiny entries
        are accurate. With `transposed`, the equations are those of A's transpose.
        """
        matrix = self._matrix.T if transposed else self._matrix
        magnitudes = abs(matrix)
        solution, residual = np.zeros(right.shape), right
        for _ in range(_REFINEMENTS):
            may_iterate = self._tries_krylov and self._factors is None
            correction = _by_krylov(matrix, residual) if may_iterate else None
            if correction is None:
                correction = self._factor().solve(residual, "T" if transposed else "N")
            solution += correction
            residual = right - matrix @ solution
            if (abs(residual) <= _BACKWARD_ERROR * (magnitudes @ abs(solution) + abs(right))).all():
                return solution
        if self._factors is None:
            self._factor()
            return self.solve(right, transposed)
        return solution

    def _factor(self) -> linalg.SuperLU:
        if self._factors is None:
            self._factors = linalg.splu(self._matrix.tocsc())
        return self._factors


def _by_krylov(matrix: sparse.sparray, right: Array) -> Array | None:
    """Solve to about half of a float's digits, or return None if that takes too long."""
    solution = np.zeros(right.shape)
    for column, scale in enumerate(abs(right).max(axis=0)):
        if scale == 0:
            continue
        with np.errstate(all="ignore"):
            found, status = linalg.bicgstab(
                matrix, right[:, column] / scale, rtol=3e-9, maxiter=_KRYLOV_ITERATIONS
            )
        if status != 0:
            return None
        solution[:, column] = scale * found
    return solution
