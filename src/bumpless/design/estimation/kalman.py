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
_LOSS = 0.2  # of the error's variance, what doing without some readings may add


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

    def reading(self, kept: Sequence[int]) -> "Problem":
        known, names = self.known, tuple(self.known.outputs[at] for at in kept)
        return replace(self, known=replace(known, C=known.C[kept], D=known.D[kept], outputs=names))

    @cached_property
    def covariance(self) -> Array:
        return riccati(self.known.A, self.G @ self.G.T, self.known.C.T @ self.known.C)

    @property
    def variance(self) -> float:
        """Of the estimate's error."""
        return float(self.c @ self.covariance @ self.c)

    def filter(self) -> StateSpace:
        """From the readings, and then from u, to the estimate."""
        known = self.known
        gain = self.covariance @ known.C.T
        b, d = np.hstack([gain, known.B - gain @ known.D]), np.hstack([np.zeros(len(known.C)), self.d])
        inputs = known.outputs + known.inputs
        return StateSpace(known.A - gain @ known.C, b, self.c[None], d[None], inputs, ("estimate",))


def riccati(a: Array, q: Array, s: Array) -> Array:
    """The P with A P + P Aᵀ + Q − P S P = 0 that makes A − P S stable, by Chu, Fan and Lin's doubling (2005).

    SciPy's solver takes ten times as long, and refuses modes as near to neutral as those of a level.
    """
    eye, rates = np.eye(len(a)), abs(np.linalg.eigvals(a))
    growth = np.linalg.eigvals(a).real.max()
    shift = max(np.sqrt(rates.min() * rates.max()), 2 * growth)
    inverse = np.linalg.inv(a.T - shift * eye)
    mixed = np.linalg.inv(a.T - shift * eye + s @ inverse.T @ q)
    e, g, p = eye + 2 * shift * mixed, 2 * shift * inverse @ s @ mixed.T, 2 * shift * mixed.T @ q @ inverse
    with np.errstate(all="ignore"):
        for _ in range(_MOST_DOUBLINGS):
            g, p = (g + g.T) / 2, (p + p.T) / 2
            if not np.isfinite(e).all() or abs(e).max() > 1e100:
                break
            if abs(e).max() < 1e-7:
                return p
            first, second = np.hsplit(np.linalg.solve(eye + g @ p, np.hstack([e, g])), 2)
            e, g, p = e @ first, g + e @ second @ e.T, p + e.T @ p @ first
    raise Undetectable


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
            if fewer.variance <= (1 + 3 * _LOSS) * problem.variance:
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
