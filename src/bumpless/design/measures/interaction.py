"""Measures of interaction. Each takes a matrix or `Gains` with the pairs on its diagonal.

A matrix may be complex, and a stack of matrices (one for each frequency, say) gives a stack of results.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bumpless.design.measures.gains import Gains, listed
from bumpless.design.measures.mu import Array, scaled_norm
from bumpless.model.errors import InputError, choose

WORST_CONDITION = 1e10
POOR_CONDITION = 1e3
MAX_LISTED_LOOPS = 16


def rga(gain: Gains | ArrayLike) -> Array:
    """The relative gain array G ∘ (G⁻¹)ᵀ, with the pseudo-inverse if G is not square.

    A square one does not depend on units. A tall one depends on the outputs' and a wide one on the inputs'.
    """
    matrix = as_matrix(gain, square=False)
    if matrix.shape[-1] == matrix.shape[-2]:
        return matrix * inverse(gain).mT + 0.0
    side = -2 if matrix.shape[-2] > matrix.shape[-1] else -1
    largest = np.abs(matrix).max(axis=side, keepdims=True)
    matrix = matrix / np.where(largest > 0, largest, 1.0)
    return matrix * np.linalg.pinv(matrix).mT + 0.0


def rga_number(gain: Gains | ArrayLike) -> Any:
    """The sum of the magnitudes of RGA − I; 0 means no two-way interaction."""
    return np.abs(rga(gain) - np.eye(as_matrix(gain).shape[-1])).sum(axis=(-2, -1))


def iterative_rga(gain: Gains | ArrayLike, iterations: int = 8) -> Array:
    """The RGA of the RGA, and so on. It tends to the diagonally dominant pairing if there is one."""
    if iterations < 1:
        raise InputError(f"iterations is {iterations}; it must be at least 1")
    result = rga(gain)
    for _ in range(iterations - 1):
        result = rga(result)
    return result


def normalised_rga(gain: Gains | ArrayLike) -> Array:
    """Each relative gain λ as a merit from 0 to 1: 0 below 0, λ up to 1, and exp((1 − λ)/4) above."""
    return merit(rga(gain).real)


def merit(relative_gains: Array) -> Array:
    return np.clip(relative_gains, 0, 1) * np.exp((1 - np.maximum(relative_gains, 1)) / 4)


def niederlinski(gain: Gains | ArrayLike) -> Any:
    """det G / ∏ gᵢᵢ. If it is negative, integral control on this pairing is unstable however it is tuned."""
    return np.linalg.det(unit_diagonal(gain))


def principal_niederlinski(gain: Gains | ArrayLike) -> dict[tuple[int, ...], Any]:
    """The Niederlinski index of every set of two or more loops, keyed by their positions."""
    matrix = unit_diagonal(gain)
    if matrix.shape[-1] > MAX_LISTED_LOOPS:
        raise InputError(
            f"the principal minors can be listed for at most {MAX_LISTED_LOOPS} loops; take fewer"
        )
    indices: dict[tuple[int, ...], Any] = {}
    for size in range(2, matrix.shape[-1] + 1):
        sets, blocks = principal_blocks(matrix, size)
        indices.update(zip(sets, np.moveaxis(np.linalg.det(blocks), -1, 0), strict=True))
    return indices


def block_relative_gain(gain: Gains | ArrayLike, block: Sequence[int], side: str = "left") -> Array:
    """G_II (G⁻¹)_II ("left") or (G⁻¹)_II G_II ("right"), for the loops at the positions I = `block`."""
    matrix, loops = as_matrix(gain), list(block)
    if not loops or len(set(loops)) < len(loops) or not set(loops) <= set(range(matrix.shape[-1])):
        raise InputError(f"the block {loops} must hold different positions from 0 to {matrix.shape[-1] - 1}")
    direct, inverted = (whole[..., loops, :][..., loops] for whole in (matrix, inverse(gain)))
    return direct @ inverted if choose("side", side, ("left", "right")) == "left" else inverted @ direct


def min_singular_value(gain: Gains | ArrayLike) -> Any:
    """The gain in the weakest direction. It depends on units, so scale the gains first."""
    return np.linalg.svd(as_matrix(gain, square=False), compute_uv=False).min(axis=-1)


def condition_number(gain: Gains | ArrayLike) -> Any:
    """The strongest direction's gain over the weakest's. It depends on units, so scale the gains first."""
    return np.linalg.cond(as_matrix(gain, square=False))


def mu_interaction(gain: Gains | ArrayLike) -> Any:
    """μ(E) by its D-scaled upper bound, where E = (G − G̃)G̃⁻¹ and G̃ is the diagonal of G.

    Below 1, the loops may be detuned or opened in any way. It does not depend on units.
    """
    matrix = unit_diagonal(gain)
    size = matrix.shape[-1]
    return scaled_norm((matrix - np.eye(size)).reshape(-1, size, size)).reshape(matrix.shape[:-2])[()]


def as_matrix(gain: Gains | ArrayLike, *, square: bool = True) -> Array:
    try:
        matrix = np.asarray(gain.G if isinstance(gain, Gains) else gain)
        matrix = matrix.astype(complex if np.iscomplexobj(matrix) else float)
    except (TypeError, ValueError):
        raise InputError("a gain matrix must hold numbers, in rows of equal length") from None
    if matrix.ndim < 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError("a gain matrix must have rows and columns of finite numbers")
    if square and matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(
            f"this needs as many outputs as inputs, but there are {matrix.shape[-2]} and {matrix.shape[-1]}; "
            "choose the pairs first"
        )
    return matrix


def unit_diagonal(gain: Gains | ArrayLike) -> Array:
    """G G̃⁻¹, which is I + E."""
    matrix = as_matrix(gain)
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    for *_, loop in np.argwhere(diagonal == 0):
        outputs, inputs = _names(gain)
        raise InputError(f"the gain from {inputs[loop]} to {outputs[loop]} is zero; pair them with others")
    return matrix / diagonal[..., None, :]


def principal_blocks(matrix: Array, size: int) -> tuple[list[tuple[int, ...]], Array]:
    """Every set of `size` positions, and the stack of submatrices on them."""
    sets = list(combinations(range(matrix.shape[-1]), size))
    index = np.array(sets, dtype=int).reshape(-1, size)
    return sets, matrix[..., index[:, :, None], index[:, None, :]]


def inverse(gain: Gains | ArrayLike) -> Array:
    """G⁻¹, or an error that names the signals that make G singular."""
    matrix = as_matrix(gain)
    inverses, conditions = inverses_and_conditions(matrix.reshape(-1, *matrix.shape[-2:]))
    if conditions.max() > WORST_CONDITION:
        worst = gain if isinstance(gain, Gains) else matrix.reshape(inverses.shape)[conditions.argmax()]
        raise InputError(f"{conditioning_problem(worst)}; choose other outputs or inputs")
    return inverses.reshape(matrix.shape)


def inverses_and_conditions(stack: Array) -> tuple[Array, Array]:
    """Inverses, and 1-norm condition numbers with rows and columns evened out so that units hardly count."""
    even, rows, columns = _equilibrated(stack)
    singular = np.linalg.slogdet(even).logabsdet < -600
    even[singular] = np.eye(stack.shape[-1])
    inverses = np.linalg.inv(even)
    conditions = np.abs(even).sum(axis=1).max(axis=1) * np.abs(inverses).sum(axis=1).max(axis=1)
    conditions[singular] = np.inf
    inverses[conditions > WORST_CONDITION] = 0
    return inverses / columns.mT / rows.mT, conditions


def conditioning_problem(gain: Gains | ArrayLike) -> str | None:
    """In words, what is wrong with a singular or badly conditioned matrix."""
    stack = as_matrix(gain)[None]
    condition = inverses_and_conditions(stack)[1][0]
    if condition < POOR_CONDITION:
        return None
    left, _, right = np.linalg.svd(_equilibrated(stack)[0][0])
    outputs, inputs = (
        listed([name for name, part in zip(names, np.abs(vector), strict=True) if part > 0.05])
        for names, vector in zip(_names(gain), (left[:, -1], right[-1]), strict=True)
    )
    if condition > 1e15:
        return (
            f"the gain matrix is singular: the inputs cannot set {outputs} freely, "
            f"and some move of {inputs} has no effect"
        )
    return (
        f"the gain matrix is badly conditioned, close to singular (condition number {condition:.2g} "
        "after scaling): "
        f"the inputs can hardly set {outputs} freely, and some move of {inputs} has almost no effect"
    )


def _equilibrated(stack: Array) -> tuple[Array, Array, Array]:
    size = np.abs(stack)
    columns = np.ones_like(size[:, :1])
    for _ in range(4):
        rows = size @ (1 / columns.mT)
        rows[rows == 0] = 1
        columns = (1 / rows.mT) @ size
        columns[columns == 0] = 1
    return stack / columns / rows, rows, columns


def _names(gain: Gains | ArrayLike) -> tuple[Sequence[str], Sequence[str]]:
    if isinstance(gain, Gains):
        return gain.outputs, gain.inputs
    numbers = range(1, np.shape(gain)[-1] + 1)
    return [f"row {n}" for n in numbers], [f"column {n}" for n in numbers]
