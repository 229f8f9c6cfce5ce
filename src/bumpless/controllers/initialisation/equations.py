"""Solves equations that have flat regions and kinks, in which Newton's method alone gets stuck."""

import heapq
import itertools
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from bumpless.controllers.piecewise import PAST_A_KINK, kinks
from bumpless.model.operations import column
from bumpless.model.solving.calls import QuickCall
from bumpless.model.solving.steady import Array

_TOLERANCE, _ROUNDING = 1e-9, 1e-13
_NEWTON_STEPS, _HALVINGS, _MOST_EVALUATIONS = 100, 100, 100_000
_PROGRESS, _STALLED = 1e-3, 1e-6
"""The shares of the cost that the search, and a step of one descent, must remove to go on."""
_DECADES = np.concatenate([-np.logspace(30, -30, 61), [0.0], np.logspace(-30, 30, 61)])


class Equations:
    """Each of `misses` should be zero. They are scaled, so that 1 is the size of what they compare."""

    def __init__(self, misses: Sequence[ca.SX], unknowns: ca.SX) -> None:
        stacked = column(misses)
        gaps = column(a - b for a, b in kinks(stacked) if ca.depends_on(a - b, unknowns))
        self._misses, self._gaps = (_Column(each, unknowns) for each in (stacked, gaps))
        self._involved = ca.DM(ca.jacobian_sparsity(stacked, unknowns), 1).full() > 0

    def unmet(self, point: Array) -> np.ndarray:
        """For each equation, whether it misses by more than rounding explains."""
        misses, slopes = self._misses.with_slopes(point)
        return ~(np.abs(misses) <= _TOLERANCE + _ROUNDING * np.abs(slopes) @ np.abs(point))

    def solve(self, guess: Array, patience: int) -> Array:
        """A solution, or else the nearest point found until `patience` evaluations bring no progress.

        The kinks cut space into smooth pieces. Descend in one piece, then step into its neighbours, those
        of the best point so far first. That needs no scale, and finds a piece however narrow it is.
        """
        guess = np.where(np.isfinite(guess), guess, 0.0)
        best, least, order = guess, np.inf, itertools.count()
        pending: list[tuple[float, float, int, Array]] = [(0.0, 0.0, next(order), guess)]
        seen = {self._piece(guess)}
        others, give_up_at = None, patience
        while self._work < min(give_up_at, _MOST_EVALUATIONS):
            if pending:
                start = heapq.heappop(pending)[-1]
            elif (other := next(others := others or self._other_guesses(best), None)) is not None:
                start = other
            else:
                break
            end = self._descend(start)
            if not self.unmet(end).any():
                return end
            cost = self._cost(end)
            if cost < least * (1 - _PROGRESS):
                give_up_at = self._work + patience
            if cost < least * (1 - _TOLERANCE):
                best, least = end, cost
            for neighbour in itertools.chain(self._across_kinks(end), self._across_kinks(start)):
                if (piece := self._piece(neighbour)) not in seen:
                    seen.add(piece)
                    heapq.heappush(pending, (cost, self._cost(neighbour), next(order), neighbour))
        return best

    @property
    def _work(self) -> int:
        return self._misses.evaluations + self._gaps.evaluations

    def _other_guesses(self, point: Array) -> Iterator[Array]:
        """For curves, such as a logarithm or a product, whose slope at this point is of no use."""
        blamed = self._blamed(point)
        for row, at in np.argwhere(self._involved & self.unmet(point)[:, None]):
            line = np.where(np.arange(len(point)) == at, _DECADES[:, None], point)
            signs = np.sign([self._misses.values(each)[row] for each in line])
            crossings = np.flatnonzero((signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:]))
            # Positive roots first: on the other branch of a square, the loop would act the wrong way.
            for place in sorted(crossings, key=lambda x: (_DECADES[x] < 0, abs(_DECADES[x])))[:2]:
                short, past = (place, place + 1) if signs[place] else (place + 1, place)
                low, high = line[short], line[past]
                for _ in range(_HALVINGS):
                    middle = (low + high) / 2
                    is_short = self._misses.values(middle)[row] * signs[short] > 0
                    low, high = (middle, high) if is_short else (low, middle)
                yield high
        yield from (np.where(blamed, value, point) for value in (1.0, -1.0, 1e6, 1e-6))

    def _cost(self, point: Array) -> float:
        cost = float(np.hypot.reduce(self._misses.values(point), initial=0.0))
        return cost if np.isfinite(cost) else np.inf

    def _blamed(self, point: Array) -> np.ndarray:
        """The unknowns of the equations that are unmet."""
        return np.asarray(self._involved[self.unmet(point)].any(axis=0))

    def _piece(self, point: Array) -> bytes:
        return np.sign(np.nan_to_num(self._gaps.values(point))).astype(np.int8).tobytes()

    def _descend(self, point: Array) -> Array:
        """Gauss and Newton's method, with each step halved until it helps."""
        cost = self._cost(point)
        for _ in range(_NEWTON_STEPS):
            if not 0 < cost < np.inf:
                break
            misses, slopes = self._misses.with_slopes(point)
            sizes = np.abs(slopes).max(axis=0)
            sizes[sizes == 0] = 1.0
            step = np.linalg.lstsq(slopes / sizes, misses, rcond=None)[0] / sizes
            for _ in range(_HALVINGS):
                if np.abs(slopes @ step).max() < _ROUNDING * cost or (point - step == point).all():
                    return point
                if (lower := self._cost(point - step)) < cost:
                    break
                step /= 2
            else:
                return point
            point, cost, before = point - step, lower, cost
            if cost > before * (1 - _STALLED):
                break
        return point

    def _across_kinks(self, point: Array) -> Iterator[Array]:
        """Points on either side of each kink that a blamed unknown can reach."""
        gaps, slopes = self._gaps.with_slopes(point)
        for gap, slope in zip(gaps, slopes * self._blamed(point), strict=True):
            for at in np.flatnonzero(slope) if np.isfinite(gap) else ():
                kink = point[at] - gap / slope[at]
                margin = PAST_A_KINK * (abs(kink) + abs(point[at])) or PAST_A_KINK
                for side in (-margin, margin):
                    yield np.where(np.arange(len(point)) == at, kink + side, point)


class _Column:
    """Expressions of the unknowns, which count how often they are evaluated."""

    def __init__(self, stacked: ca.SX, unknowns: ca.SX) -> None:
        self._values = QuickCall(ca.Function("values", [unknowns], [stacked]))
        self._slopes = QuickCall(ca.Function("slopes", [unknowns], [ca.jacobian(stacked, unknowns)]))
        self.evaluations = 0

    def values(self, point: Array) -> Array:
        self.evaluations += 1
        return self._values(point).ravel()

    def with_slopes(self, point: Array) -> tuple[Array, Array]:
        """A slope that is not a number, as that of a root in a flat region, counts as none."""
        return self.values(point), np.nan_to_num(self._slopes(point), posinf=0.0, neginf=0.0)
