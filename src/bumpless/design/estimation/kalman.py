"""The steady-state Kalman filter for one signal, and the choice of the readings that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bumpless.design.dynamics.systems import StateSpace, rational_response
from bumpless.model.solving.steady import Array

_MOST_DOUBLINGS = 60
_LOSS = 0.05  # of the error's variance, what doing without some readings may add


class Undetectable(ArithmeticError):
    """A mode grows, and no reading shows it."""


@dataclass(frozen=True, eq=False)
class Problem:
    """dx/dt = A x + B u + G w. The readings are C x + D u + v, and the signal is c x + d u.

    w and v are white noises of unit intensity.
    """

    known: StateSpace
    G: Array
    c: Array
    d: Array

    def without_hidden(self, pole: float) -> "Problem":
        """Without the modes at this pole that show neither in a reading nor in the signal."""
        known = self.known
        pencil = np.vstack([known.A - pole * np.eye(len(known.A)), known.C, self.c])
        lengths = np.linalg.norm(pencil, axis=1)
        _, values, directions = np.linalg.svd(
            pencil[lengths > 0] / lengths[lengths > 0, None], full_matrices=False
        )
        kept = directions[values > 1e-13]
        smaller = replace(known, A=kept @ known.A @ kept.T, B=kept @ known.B, C=known.C @ kept.T)
        return Problem(smaller, kept @ self.G, kept @ self.c, self.d)

    def reading(self, kept: Sequence[int]) -> "Problem":
        known, names = self.known, tuple(self.known.outputs[at] for at in kept)
        return replace(self, known=replace(known, C=known.C[kept], D=known.D[kept], outputs=names))

    @cached_property
    def _root(self) -> Array:
        return riccati_root(self.known.A, self.G, self.known.C)

    @property
    def variance(self) -> float:
        """Of the estimate's error."""
        return float(np.square(self.c @ self._root).sum())

    def filter(self) -> StateSpace:
        """From the readings, and then from u, to the estimate."""
        known = self.known
        gain = self._root @ (known.C @ self._root).T
        b, d = np.hstack([gain, known.B - gain @ known.D]), np.hstack([np.zeros(len(known.C)), self.d])
        inputs = known.outputs + known.inputs
        return StateSpace(known.A - gain @ known.C, b, self.c[None], d[None], inputs, ("estimate",))


def riccati_root(a: Array, g: Array, c: Array) -> Array:
    """Z, where P = Z Zᵀ solves A P + P Aᵀ + G Gᵀ − P Cᵀ C P = 0 and makes A − P Cᵀ C stable.

    This is the doubling algorithm of Chu, Fan and Lin (2005), on square roots. Beside a level that is hardly
    observable, the variances span more decades than a solver for P itself can resolve.
    """
    eye, poles = np.eye(len(a)), np.linalg.eigvals(a)
    shift = max(np.sqrt(abs(poles).min() * abs(poles).max()), 2 * poles.real.max())
    inverse = np.linalg.inv(a.T - shift * eye)
    seen, root = np.sqrt(2 * shift) * inverse @ c.T, np.sqrt(2 * shift) * inverse.T @ g
    seen, root, loss = _weighed(seen, root, g.T @ inverse @ c.T)
    step = eye + 2 * shift * inverse - loss
    for _ in range(_MOST_DOUBLINGS):
        if (size := abs(step).max()) < 1e-5:  # the next step would change P by its square
            return root
        if size > 1e30:
            break
        more_seen, more, loss = _weighed(step @ seen, step.T @ root, root.T @ seen)
        seen, root = compressed(np.hstack([seen, more_seen])), compressed(np.hstack([root, more]))
        step = step @ step - loss
    raise Undetectable


def _weighed(left: Array, right: Array, w: Array) -> tuple[Array, Array, Array]:
    """Roots of L (I + Wᵀ W)⁻¹ Lᵀ and of R (I + W Wᵀ)⁻¹ Rᵀ; and L Wᵀ (I + W Wᵀ)⁻¹ Rᵀ."""
    u, values, v = np.linalg.svd(w)
    left, right, count = left @ v.T, right @ u, len(values)
    left[:, :count] /= np.hypot(1, values)
    right[:, :count] /= np.hypot(1, values)
    return left, right, left[:, :count] * values @ right[:, :count].T


def compressed(factor: NDArray[Any]) -> NDArray[Any]:
    """A triangular factor with the same product F Fᴴ, and no more columns than rows."""
    return np.asarray(np.linalg.qr(factor.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)


def with_fewer_readings(problem: Problem, frequencies: Array) -> Problem:
    """Without those that add least, as long as the error's variance hardly grows."""
    order = _least_useful_first(problem, frequencies)
    for allowed in (_LOSS, _LOSS / 10):
        dropped = {at for at, loss in order if loss <= allowed * problem.variance}
        if not dropped:
            break
        fewer = problem.reading([at for at in range(len(problem.known.C)) if at not in dropped])
        try:
            if fewer.variance <= (1 + 4 * _LOSS) * problem.variance:
                return fewer
        except Undetectable:
            continue
    return problem


def _least_useful_first(problem: Problem, frequencies: Array) -> list[tuple[int, float]]:
    """Each reading, with the variance that is added once it and those before it are left out.

    That is judged by Wiener's smoother, which needs no Riccati equation: at each frequency it is a regression
    of the signal on the readings, from which backward elimination removes one after the other.
    """
    known, count = problem.known, len(problem.known.C)
    shown = np.vstack([known.C, problem.c])
    noises = replace(known, B=problem.G, C=shown, D=np.zeros((len(shown), problem.G.shape[1])))
    response = rational_response(noises, 1j * frequencies)
    sources = np.concatenate([response, np.tile(np.eye(count + 1, count), (len(frequencies), 1, 1))], axis=2)
    triangle = compressed(sources).swapaxes(1, 2)
    roots = np.linalg.inv(triangle[:, :count, :count])
    weights = (roots @ triangle[:, :count, count:])[:, :, 0]
    widths, left, order, total = np.gradient(frequencies) / np.pi, list(range(count)), [], 0.0
    while left:
        lengths = (abs(roots) ** 2).sum(axis=2)
        losses = widths @ (abs(weights) ** 2 / lengths)
        at = int(losses.argmin())
        order.append((left.pop(at), total := total + losses[at]))
        overlap = (roots @ roots[:, at, :, None].conj())[:, :, 0] / lengths[:, at, None]
        weights = np.delete(weights - overlap * weights[:, at, None], at, axis=1)
        roots = np.delete(roots - overlap[:, :, None] * roots[:, at, None], at, axis=1)
    return order
