"""Linear algebra for large plants, in which each equation reads only a few of the unknowns."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
Sparse = Any
"""One of SciPy's sparse arrays. That package is slow to import, so it is loaded on use."""

LARGE = 300  # rows, beyond which it pays to use sparsity
_MOST_FILLED = 0.1
_LONG_ROW = 50  # entries
_FIRST_TRIALS, _INVERSE_ITERATIONS = 4, 4


def is_large_and_sparse(matrix: Array) -> bool:
    return len(matrix) > LARGE and int(np.count_nonzero(matrix)) < _MOST_FILLED * matrix.size


def jacobian(results: ca.SX, variables: ca.SX) -> ca.SX:
    """CasADi's, but quick even if one equation reads every state and all read one, as with a jacket.

    CasADi would then make a pass for each state. Taken apart, each kind of row needs only a few.
    """
    if results.numel() <= LARGE:
        return ca.jacobian(results, variables)
    lengths = np.bincount(ca.jacobian_sparsity(results, variables).row(), minlength=results.numel())
    kinds = [np.flatnonzero(chosen).tolist() for chosen in (lengths < _LONG_ROW, lengths >= _LONG_ROW)]
    stacked = ca.vertcat(*(ca.jacobian(results[rows], variables) for rows in kinds if rows))
    return stacked[np.argsort(kinds[0] + kinds[1]).tolist(), :]


def as_array(matrix: ca.DM) -> Array:
    """`matrix.full()`, which is slow for a large one since it makes a Python number of every zero."""
    return matrix.sparse().toarray(order="C") if matrix.size1() > LARGE else matrix.full()


def as_sparse(matrix: Array) -> Sparse:
    from scipy.sparse import csc_array

    places = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
    return csc_array((matrix[places], places), shape=matrix.shape)


def resolvent(matrix: Sparse, s: complex) -> Any:
    """The LU factors of sI − matrix. It is a RuntimeError if s is exactly an eigenvalue."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    return splu(s * eye_array(matrix.shape[0], format="csc") - matrix)


def null_space(matrix: Sparse, tolerance: float) -> Array:
    """An orthonormal basis of the right singular vectors whose values are within the tolerance."""
    (height, width), solve = matrix.shape, _damped(matrix, tolerance)
    random, count = np.random.default_rng(0), _FIRST_TRIALS
    while True:
        trials = random.standard_normal((width, min(count, width)))
        for _ in range(_INVERSE_ITERATIONS):
            trials = np.linalg.qr(solve(np.vstack([np.zeros((height, trials.shape[1])), trials]))).Q
        _, sizes, directions = np.linalg.svd(np.linalg.qr(matrix @ trials, mode="r"))
        rank = np.count_nonzero(sizes > tolerance)
        if rank or count >= width:
            return trials @ directions[rank:].T
        count *= 4


def pseudo_inverse(matrix: Sparse, tolerance: float) -> Callable[[Array], Array]:
    """The shortest of the best solutions, with the singular values within the tolerance taken as zero."""
    free, unreachable = null_space(matrix, tolerance), null_space(matrix.T, tolerance)
    solve = _damped(matrix, tolerance)

    def shortest(right: Array) -> Array:
        found = solve(np.concatenate([right - unreachable @ (unreachable.T @ right), np.zeros(len(free))]))
        return found - free @ (free.T @ found)

    return shortest


def _damped(matrix: Sparse, damping: float) -> Callable[[Array], Array]:
    """From b stacked on c, the x with (AᵀA + damping²) x = Aᵀb − damping·c, without squaring the matrix."""
    from scipy.sparse import block_array, eye_array
    from scipy.sparse.linalg import splu

    height, width = matrix.shape
    blocks = [[damping * eye_array(height), matrix], [matrix.T, -damping * eye_array(width)]]
    factors = splu(block_array(blocks, format="csc"))
    return lambda right: factors.solve(right)[height:]
