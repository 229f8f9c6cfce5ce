"""Whether loops with integral action stay stable when some are detuned or opened."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bumpless.design.measures.gains import Gains, listed
from bumpless.design.measures.interaction import as_matrix, principal_blocks, unit_diagonal
from bumpless.design.measures.mu import Array, balanced, same_block, scaled_norm
from bumpless.model.errors import InputError

SCREENS = ("none", "eigenvalues", "dic")
LEAST_RELATIVE_GAIN = 0.5
MAX_LOOPS_FOR_ALL_MINORS = 16
_MAX_LOOPS_FOR_ALL_EIGENVALUES = 12
_ZERO = 1e-12  # beside a unit diagonal

Answer = Literal["yes", "no", "unknown"]


class DicAnswer(NamedTuple):
    """An answer, "yes", "no" or "unknown", and the condition that gave it."""

    answer: Answer
    reason: str


def dic_verdict(gain: Gains | ArrayLike) -> DicAnswer:
    """Is the diagonal pairing decentralised integral controllable?

    That is, can each loop be detuned or opened, independently, without positive feedback? The answer is
    exact up to three loops (Yu and Fan, 1990), and where one-way couplings split the loops into such groups.
    Otherwise it is "no" if a necessary condition fails, "yes" if a sufficient one holds, or "unknown".
    It is also "no" for the gains of an unstable plant, whose loops cannot all be opened.
    """
    matrix = as_matrix(gain)
    if matrix.ndim != 2 or np.iscomplexobj(matrix):
        raise InputError("integral controllability is a property of one real matrix of steady-state gains")
    names = [str(number + 1) for number in range(len(matrix))]
    if isinstance(gain, Gains):
        if not gain.stable:
            return DicAnswer("no", "the plant is unstable with these loops open")
        names = [f"{output}:{moved}" for output, moved in zip(gain.outputs, gain.inputs, strict=True)]
    for loop in np.flatnonzero(np.diag(matrix) == 0):
        return DicAnswer("no", f"loop {names[loop]} has no gain")
    matrix = unit_diagonal(matrix)
    groups = [np.flatnonzero(row) for row in np.unique(same_block(matrix), axis=0)]
    answers = [
        _group_answer(balanced(matrix[np.ix_(group, group)][None])[0], [names[loop] for loop in group])
        for group in sorted(groups, key=len, reverse=True)
    ]
    return min(answers, key=lambda each: ("no", "unknown", "yes").index(each.answer))


def _group_answer(matrix: Array, names: list[str]) -> DicAnswer:
    count, identity = len(matrix), np.eye(len(matrix))
    if count > 3 and scaled_norm((matrix - identity)[None])[0] < 1 - _ZERO:
        return DicAnswer("yes", "μ(E) is below 1")
    every = count <= _MAX_LOOPS_FOR_ALL_EIGENVALUES
    for size in range(2, count + 1) if every else (2, *([3] if count <= 100 else []), count - 1, count):
        sets, blocks = principal_blocks(matrix, size)
        checks = {"have a Niederlinski index that is not positive": np.linalg.det(blocks) <= _ZERO}
        if size == 3 and not any(map(np.any, checks.values())):
            checks["have relative gains whose square roots sum to 1 or less"] = root_sum(blocks) <= 1 + _ZERO
        if size > 3:
            checks["are unstable when tuned alike"] = np.linalg.eigvals(blocks).real.min(axis=1) <= 0
        for complaint, failed in checks.items():
            for index in np.flatnonzero(failed):
                return DicAnswer("no", f"loops {listed([names[loop] for loop in sets[index]])} {complaint}")
    if count <= 3:
        return DicAnswer("yes", "the exact conditions for up to three interacting loops hold")
    # The Cayley transform has a scaled norm below 1 exactly if PA + AᵀP > 0 for some diagonal P > 0.
    if scaled_norm(np.linalg.solve(identity + matrix, identity - matrix)[None], 1.0)[0] < 1 - 1e-9:
        return DicAnswer("yes", "μ(E) is not below 1, but the loops have a diagonal Lyapunov function")
    return DicAnswer("unknown", "the necessary conditions hold, but no sufficient one does")


def root_sum(blocks: Array) -> Array:
    """The sum of the square roots of the diagonal relative gains, which must not be negative."""
    relative = np.einsum("...ii,...ii->...i", blocks, np.linalg.inv(blocks))
    return np.sqrt(np.maximum(relative, 0)).sum(axis=-1)


def has_enough_relative_gain(relative: Array) -> Array:
    """The limit that the screen "dic" sets on each loop."""
    return relative > LEAST_RELATIVE_GAIN + _ZERO


def passes(screen: str, matrices: Array) -> Array:
    """Which of a stack of G G̃⁻¹ pass the screen, apart from the limit that "dic" sets on relative gains."""
    if screen == "none" or not len(matrices):
        return np.ones(len(matrices), dtype=bool)
    if screen == "eigenvalues":
        return np.linalg.eigvals(matrices).real.min(axis=1) > _ZERO
    size = matrices.shape[-1]
    if size > MAX_LOOPS_FOR_ALL_MINORS:
        # The minors of the inverse are those of the complementary loops, over the determinant.
        signs = np.linalg.slogdet(matrices).sign > 0
        return signs & _small_minors_positive(matrices) & _small_minors_positive(np.linalg.inv(matrices))
    batch = max(1, 2**20 >> size)
    starts = range(0, len(matrices), batch)
    return np.concatenate([_all_minors_positive(matrices[start : start + batch]) for start in starts])


def _all_minors_positive(matrices: Array) -> Array:
    """A minor either leaves the first loop out, or is its pivot times a minor of the Schur complement."""
    positive = np.ones(len(matrices), dtype=bool)
    blocks = matrices[:, None]
    for _ in range(matrices.shape[-1]):
        good = (blocks[:, :, 0, 0] > _ZERO).all(axis=1)
        positive[positive] = good
        blocks = blocks[good]
        rest = blocks[:, :, 1:, 1:]
        complement = rest - blocks[:, :, 1:, :1] * blocks[:, :, :1, 1:] / blocks[:, :, :1, :1]
        blocks = np.concatenate([rest, complement], axis=1)
    return positive


def _small_minors_positive(matrices: Array) -> Array:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    minors = diagonal[:, :, None] * diagonal[:, None, :] - matrices * matrices.mT + np.eye(diagonal.shape[1])
    return (diagonal > 0).all(axis=1) & (minors > 0).all(axis=(1, 2))
