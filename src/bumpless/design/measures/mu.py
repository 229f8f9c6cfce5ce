"""The structured singular value for a diagonal structure, by its D-scaled upper bound.

min over D of σ̄(D E D⁻¹) is convex in log D, but has a corner where singular values meet, which is
usually just at the optimum. So Newton's method minimises the smooth Schatten p-norm while p grows.
Every function takes a stack of matrices.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_GROWTH = 8.0
_LAST_POWER = 1e8  # the p-norm is within ln(n)/p of the largest singular value
_MOST_STEPS = 200
_LONGEST_STEP = 3.0  # in log D
_WORK_NUMBERS = 500_000


def same_block(matrices: Array) -> Array:
    """Whether loops i and j act on each other both ways, directly or through others."""
    size = matrices.shape[-1]
    reach = ((matrices != 0) | np.eye(size, dtype=bool)).astype(np.float32)
    for _ in range(size.bit_length()):
        reach = np.sign(reach @ reach)
    return (reach * reach.mT) > 0


def balanced(matrices: Array) -> Array:
    """D E D⁻¹ with nearly the least Frobenius norm, less the one-way couplings that D can scale away."""
    result = matrices * same_block(matrices)
    others = 1 - np.eye(matrices.shape[-1])
    for _ in range(3):
        for loop, other in enumerate(others):
            row, column = np.abs(result[:, loop]) * other, np.abs(result[:, :, loop]) * other
            across, down = np.hypot.reduce(row, axis=1), np.hypot.reduce(column, axis=1)
            factor = np.sqrt(np.where(across > 0, down, 1)) / np.sqrt(np.where(across > 0, across, 1))
            result[:, loop] *= factor[:, None]
            result[:, :, loop] /= factor[:, None]
    return result


def mu_floor(matrices: Array, tries: int) -> Array:
    """A lower bound on μ: for any diagonal S of signs, μ(E) ≥ ρ(ES) ≥ (|trace (ES)ᵏ| / n)^(1/k).

    A few squarings cost a tenth as much as the eigenvalues.
    """
    size, floor = matrices.shape[-1], np.zeros(len(matrices))
    for pattern in range(tries):
        power = matrices * (-1.0) ** np.bitwise_count(np.arange(size) & pattern)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(4):
                power = power @ power
            bound = (np.abs(np.einsum("bij,bji->b", power, power)) / size) ** (1 / 32)
        floor = np.maximum(floor, np.where(np.isfinite(bound), bound, 0))
    return floor


def scaled_norm(matrices: Array, ceiling: Array | float = np.inf) -> Array:
    """min over D of σ̄(D E D⁻¹). Work on a matrix stops, above `ceiling`, once it cannot get below it."""
    ceilings = np.broadcast_to(ceiling, len(matrices))
    batch = max(1, _WORK_NUMBERS // matrices.shape[-1] ** 3)
    parts = [
        _minimise(balanced(matrices[start : start + batch]), ceilings[start : start + batch])
        for start in range(0, len(matrices), batch)
    ]
    return np.concatenate([np.empty(0), *parts])


def _minimise(scaled: Array, ceiling: Array) -> Array:
    size = scaled.shape[-1]
    best = np.linalg.svd(scaled, compute_uv=False)[:, 0]
    active = np.flatnonzero(best > 0)
    scaled, power = scaled[active], np.full(len(active), 2.0)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        left, values, right = np.linalg.svd(scaled)
        best[active] = np.minimum(best[active], values[:, 0])
        gradient, drift, hessian = _derivatives(left, values, right.mT.conj(), power)
        newton, predictor = np.linalg.solve(hessian, -np.stack([gradient, drift], axis=2)).transpose(2, 0, 1)
        decrement = -(gradient * newton).sum(axis=1)
        centred = decrement * power < 0.05
        floor = np.exp(_log_norm(values, power) - (np.log(size) + 1) / power)
        smooth = (values[:, 1:] / values[:, :1]).max(axis=1, initial=0) ** power < 1e-10
        done = centred & ((power > _LAST_POWER) | (floor > ceiling[active]) | smooth & (decrement < 1e-11))
        step = newton + predictor * (centred * (1 - 1 / _GROWTH))[:, None]
        power = np.where(centred, power * _GROWTH, power)
        active, scaled, power, step, values = (part[~done] for part in (active, scaled, power, step, values))
        stalled = _descend(scaled, step, power, _log_norm(values, power))
        power[stalled & ~centred[~done]] *= _GROWTH
        going = power < _LAST_POWER * _GROWTH**2
        active, scaled, power = active[going], scaled[going], power[going]
    return best


def _log_norm(values: Array, power: Array) -> Array:
    return np.log(values[:, 0]) + np.log(((values / values[:, :1]) ** power[:, None]).sum(axis=1)) / power


def _derivatives(left: Array, values: Array, right: Array, power: Array) -> tuple[Array, Array, Array]:
    """Of the log p-norm by log D: the gradient, p times its derivative by p, and the Hessian."""
    count, size = values.shape
    relative = np.maximum(values / values[:, :1], 1e-150)
    weight = relative ** power[:, None]
    weight /= weight.sum(axis=1, keepdims=True)
    slopes = np.abs(left) ** 2 - np.abs(right) ** 2
    gradient = np.einsum("bki,bi->bk", slopes, weight)
    logs = np.log(relative) * power[:, None]
    drift = np.einsum("bki,bi->bk", slopes, weight * (logs - (weight * logs).sum(axis=1, keepdims=True)))

    # Pairs of singular values that both have no weight add nothing, and at large p these are most.
    heavy = int((weight > 1e-16).sum(axis=1).max())
    first, second = relative[:, :heavy, None], relative[:, None, :]
    gap, rise = (first - second) / (first + second), weight[:, :heavy, None] - weight[:, None, :]
    tied = np.abs(gap) * power[:, None, None] < 1e-5
    at_a_tie = 2 * (power[:, None] * weight[:, :heavy])[:, :, None]
    steep = np.where(tied, at_a_tie, rise / np.where(tied, 1, gap))
    share = np.where(np.arange(size) < heavy, 0.5, 1.0)
    a, b = ((u[:, :, :heavy, None].conj() * u[:, :, None, :]).reshape(count, size, -1) for u in (left, right))
    hessian = -power[:, None, None] * gradient[:, :, None] * gradient[:, None, :]
    for vectors, factor in ((a - b, steep), (a + b, rise * gap)):
        hessian += ((vectors * (factor * share).reshape(count, 1, -1)) @ vectors.mT.conj()).real
    return gradient, drift, hessian + np.eye(size) * (1e-11 + 1e-14 * power)[:, None, None]


def _descend(scaled: Array, step: Array, power: Array, start: Array) -> Array:
    """Move each matrix along its step, shortened until the norm falls. Returns which could not move."""
    step = step * (_LONGEST_STEP / np.abs(step).max(axis=1, keepdims=True, initial=_LONGEST_STEP))
    waiting = np.ones(len(scaled), dtype=bool)
    for _ in range(12):
        if not waiting.any():
            break
        which = np.flatnonzero(waiting)
        trial = scaled[which] * np.exp(step[which, :, None] - step[which, None, :])
        better = _log_norm(np.linalg.svd(trial, compute_uv=False), power[which]) <= start[which] + 1e-15
        scaled[which[better]] = trial[better]
        waiting[which[better]] = False
        step /= 3
    return waiting
