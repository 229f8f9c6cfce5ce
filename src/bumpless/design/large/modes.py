"""The few modes of a large matrix that decide its stability, without computing the others.

The Cayley transform (σ + A)/(σ − A) shrinks every mode that decays, and no other, for any σ above zero. If
such transforms take a random vector down to 10⁻¹⁰, then there is no other mode, unless the vector had less
than that of it. That has a chance of about 10⁻¹⁰, however far from normal the matrix is.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from bumpless.model.solving.sparse import LARGE, Array, Sparse, resolvent

Complex = NDArray[np.complexfloating]

_GONE, _GROWN = 1e-10, 1e30
_PATIENCE, _PROGRESS = 30, 1e-2  # sweeps, and what they should leave of a vector
_MOST_LASTING = 40
_SPACING, _BELOW_SLOWEST = 4.0, 4.0  # factors between the shifts, and from the first to the slowest rate
_EXACT = 1e-13  # of the matrix's norm, for the residual of a mode
_NEAR_ZERO = 100  # times a neutral rate: the shift at which the slowest modes are sought
_MOST_RESTARTS = 30


class Undecided(Exception):
    """Only the dense methods can tell."""


class Modes:
    """A sparse matrix, split into the modes that last and a rest that is shown to decay.

    A rate below `neutral` counts as zero. Modes that are barely damped may be among those that last.
    """

    def __init__(self, a: Sparse, neutral: float) -> None:
        self._a, self._norm = a, float(abs(a).sum(axis=0).max())
        self._random = np.random.default_rng(0)
        self._sweeps_left = 2 * a.shape[0]  # about as much work as the dense methods would be
        self.lasting = np.zeros((a.shape[0], 0))
        """An orthonormal basis of the modes that last."""
        self.slowest = self._slowest(neutral)
        """The eigenvalue nearest to zero that is not neutral, to three digits."""
        lowest = abs(self.slowest) / _BELOW_SLOWEST * 0.9  # no shift may fall on that eigenvalue
        self.shifts = lowest * _SPACING ** np.arange(math.ceil(math.log(self._norm / lowest, _SPACING)) + 1)
        self._factors = [resolvent(a, shift) for shift in self.shifts]
        while (mode := self._survivor()) is not None:
            self._set_aside(mode)

    @property
    def eigenvalues(self) -> Complex:
        """Those that last, and the slowest."""
        lasting = np.linalg.eigvals(self.lasting.T @ (self._a @ self.lasting)) + 0j
        if self.slowest.real >= 0 or np.isclose(lasting, self.slowest, rtol=1e-2, atol=0).any():
            return lasting
        return np.append(lasting, np.unique([self.slowest, self.slowest.conjugate()]))

    def rest(self, vectors: Array) -> Array:
        """Their part outside the modes that last."""
        return vectors - self.lasting @ (self.lasting.T @ vectors) if self.lasting.size else vectors

    def sweep(self, vectors: Array, *, transposed: bool = False) -> tuple[Array, list[Array]]:
        """What one transform at each shift leaves of the vectors, and what they add to a Gramian's factor."""
        self._sweeps_left -= 1
        if self._sweeps_left < 0:
            raise Undecided
        terms = []
        for shift, factors in zip(self.shifts, self._factors, strict=True):
            solved = self.rest(factors.solve(vectors, "T" if transposed else "N"))
            vectors = 2 * shift * solved - vectors
            terms.append(math.sqrt(2 * shift) * solved)
        return self.rest(vectors), terms

    def _slowest(self, neutral: float) -> complex:
        shift = max(_NEAR_ZERO * neutral, _EXACT * self._norm)
        factors = resolvent(self._a, shift)
        while found := self._dominant(lambda x: self.rest(factors.solve(x)), self._start(), 1e-4):
            if abs(value := shift - 1 / found[0]) >= neutral:
                return value
            if not self._is_exact(found[1]):
                break
            self._set_aside(found[1])
        raise Undecided

    def _survivor(self) -> Complex | None:
        """A mode that the sweeps do not remove, if there is one."""
        vector, earlier = self._start(), math.inf
        for count in itertools.count():
            size = np.linalg.norm(vector)
            if size < _GONE:
                return None
            if size > _GROWN or count % _PATIENCE == 0:
                if size > min(_PROGRESS * earlier, _GROWN):
                    found = self._dominant(lambda x: self.sweep(x)[0], vector, 0)
                    if found and self._is_exact(found[1]):
                        return found[1]
                if not size <= _GROWN:
                    break
                earlier = float(size)
            vector = self.sweep(vector)[0]
        raise Undecided

    def _start(self) -> Array:
        return self.rest(self._random.standard_normal(len(self.lasting)))

    def _dominant(
        self, operator: Callable[[Array], Array], start: Array, tolerance: float
    ) -> tuple[complex, Complex] | None:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        on_rest = LinearOperator(self._a.shape, lambda x: operator(self.rest(x)), dtype=float)
        try:
            values, vectors = eigs(on_rest, 1, v0=start, tol=tolerance, maxiter=_MOST_RESTARTS)
        except ArpackError:
            return None
        return complex(values[0]), vectors[:, 0]

    def _is_exact(self, mode: Complex) -> bool:
        basis = self._real_basis(mode)
        moved = self.rest(self._a @ basis)
        return bool(np.linalg.norm(moved - basis @ (basis.T @ moved)) <= _EXACT * self._norm)

    def _real_basis(self, mode: Complex) -> Array:
        parts = np.column_stack([mode.real, mode.imag] if mode.imag.any() else [mode.real])
        return np.linalg.qr(self.rest(np.linalg.qr(self.rest(parts)).Q)).Q

    def _set_aside(self, mode: Complex) -> None:
        self.lasting = np.hstack([self.lasting, self._real_basis(mode)])
        if self.lasting.shape[1] > _MOST_LASTING:
            raise Undecided


def deciding_eigenvalues(a: Sparse, neutral: float) -> Complex:
    """Every eigenvalue that does not decay, the slowest one that is not neutral, and perhaps a few more."""
    found = [values for _, values in small_blocks(a)]
    found += [
        Modes(a[states][:, states], neutral).eigenvalues for states in _blocks(a) if len(states) > LARGE
    ]
    values = np.concatenate([np.zeros(0, complex), *found])
    rates = np.abs(values)
    slowest = rates[rates >= neutral].min(initial=math.inf)
    lasting = lasts(values, neutral)
    return np.append(values[lasting], np.unique(values[~lasting & (rates == slowest)]))


def lasts(values: Complex, neutral: float) -> NDArray[np.bool_]:
    return values.real > -neutral


def small_blocks(a: Sparse) -> Iterator[tuple[NDArray[np.intp], Complex]]:
    """The states and the eigenvalues of each small group that acts on itself. Zeros stay exact this way."""
    diagonal, by_rows = a.diagonal() + 0j, a.tocsr()
    for states in _blocks(a):
        if len(states) == 1:
            yield states, diagonal[states]
        elif len(states) <= LARGE:
            yield states, np.linalg.eigvals(by_rows[states][:, states].toarray()) + 0j


def _blocks(a: Sparse) -> list[NDArray[np.intp]]:
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(a, connection="strong")
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels)))[:count]


def eigenvectors(a: Sparse, value: complex) -> tuple[Complex, Complex]:
    """The left and the right one of a simple eigenvalue, of length 1, by inverse iteration."""
    factors = resolvent(a, complex(value) * (1 + 1e-9))
    left = right = np.random.default_rng(0).standard_normal(a.shape[0]) + 0j
    for _ in range(4):
        left, right = factors.solve(left, "H"), factors.solve(right)
        left, right = left / np.linalg.norm(left), right / np.linalg.norm(right)
    return left, right
