"""Turns a filter of high order into a few modes, by balanced truncation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bumpless.design.dynamics.systems import Complex, StateSpace, rational_response
from bumpless.design.estimation.kalman import compressed
from bumpless.model.solving.steady import Array

_MOST_STATES = 40


class Modes(NamedTuple):
    """The impulse response is the real part of Σ residues·exp(pole·t)."""

    poles: Complex
    residues: Complex
    """By pole and input."""

    def response(self, s: Complex) -> Complex:
        """By frequency and input."""
        own, mirrored = (0.5 / (s[:, None] - poles) for poles in (self.poles, self.poles.conj()))
        return own @ self.residues + mirrored @ self.residues.conj()


def fewest_modes(
    system: StateSpace, leak: float, frequencies: Array, tolerance: float
) -> tuple[Modes, float]:
    """The modes of a stable system with one output, with `leak` taken off their decay; and their error.

    They are as few as keep its response within the tolerance at these frequencies, or else come nearest.
    """
    exact = rational_response(system, 1j * frequencies)[:, 0]
    best = Modes(np.zeros(0, complex), np.zeros((0, len(system.inputs)), complex))
    least = float(np.linalg.norm(exact, axis=1).max())
    for a, b, c in _truncations(system):
        if least <= tolerance:
            break
        modes = _modes(a, b, c)
        error = float(np.linalg.norm(modes.response(1j * frequencies) - exact, axis=1).max())
        if error < least:
            best, least = modes, error
    rates = best.poles.real + leak
    return Modes(np.where(rates > -0.01 * leak, 0, rates) + 1j * best.poles.imag, best.residues), least


def thinned(modes: Modes, s: Complex, tolerance: float) -> Modes:
    """With as many of the weakest residues at zero as leave the response at `s` within the tolerance."""
    exact, peaks = modes.response(s), abs(modes.residues) / abs(s.real.min() - modes.poles.real[:, None])
    for share in 0.7 ** np.arange(15):
        fewer = modes._replace(residues=np.where(peaks > share * tolerance, modes.residues, 0))
        if np.linalg.norm(fewer.response(s) - exact, axis=1).max() <= tolerance:
            return fewer
    return modes


def _truncations(system: StateSpace) -> Iterator[tuple[Array, Array, Array]]:
    """The balanced system, with one state, with two, and so on."""
    reached, seen = _gramian_root(system.A, system.B), _gramian_root(system.A.T, system.C.T)
    left, values, right = np.linalg.svd(seen.T @ reached)
    order = min(_MOST_STATES, int((values > 1e-14 * values[0]).sum()))
    weights = values[:order] ** -0.5
    into, out_of = (seen @ left[:, :order] * weights).T, reached @ right[:order].T * weights
    a, b, c = into @ system.A @ out_of, into @ system.B, system.C[0] @ out_of
    return ((a[:kept, :kept], b[:kept], c[:kept]) for kept in range(1, order + 1))


def _gramian_root(a: Array, b: Array) -> Array:
    """Z with A Z Zᵀ + Z Zᵀ Aᵀ + B Bᵀ = 0, by Smith's doubling. The product would lose half the digits."""
    eye, rates = np.eye(len(a)), abs(np.linalg.eigvals(a))
    shift = np.sqrt(rates.min() * rates.max())
    inverse = np.linalg.inv(shift * eye - a)
    step, root = 2 * shift * inverse - eye, np.sqrt(2 * shift) * inverse @ b
    for _ in range(60):
        root = compressed(np.hstack([root, step @ root]))
        step = step @ step
        if abs(step).max() < 1e-9:
            break
    return root


def _modes(a: Array, b: Array, c: Array) -> Modes:
    poles, vectors = np.linalg.eig(a)
    if np.linalg.cond(vectors) > 1e5:  # equal lags in series have no modal form, but slightly unequal ones do
        poles, vectors = np.linalg.eig(a - 1e-6 * np.diag(abs(np.diag(a)) * np.arange(len(a))))
    residues = (c @ vectors)[:, None] * np.linalg.solve(vectors, b) + 0j
    residues = np.where(poles.imag[:, None], 2 * residues, residues.real)
    kept = sorted(np.flatnonzero(poles.imag >= 0), key=lambda at: abs(poles[at]))
    return Modes(poles[kept], residues[kept])
