"""Steady-state gains of a linear system that may hold integrators, such as tanks without a level loop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bumpless.design.dynamics.systems import StateSpace
from bumpless.design.measures.gains import listed
from bumpless.model.errors import InputError
from bumpless.model.solving.sparse import as_sparse, is_large_and_sparse, null_space, resolvent
from bumpless.model.solving.steady import Array, equilibrate

_SINGULAR = 1e-13  # of the matrix's norm
_NEGLIGIBLE = 1e-8  # of the lengths of two vectors, for their product
_ROUNDING = 1e-12  # of the same, for a gain


class LongRun(NamedTuple):
    """By output and input: what is left when all that ramps is taken out, and the ramps."""

    gains: Array
    ramps: list[Array]
    """The coefficients of 1/s, 1/s² and so on."""


def steady_gains(terms: LongRun, inputs: Sequence[str], every_output: Sequence[str]) -> Array:
    """D − C A⁻¹ B. An integrator does no harm unless an input fills it and an output shows it."""
    gains, ramps = terms
    if (ramping := np.any([np.zeros_like(gains), *ramps], axis=0)).any():
        outputs = [name for name, row in zip(every_output, ramping, strict=True) if row.any()]
        cause = inputs[ramping[ramping.any(axis=1)][0].argmax()]
        raise InputError(
            f"there is no steady-state gain for {listed(outputs)}: after a step in {cause}, {outputs[0]} "
            "integrates and never settles; close a loop on it first, or leave it out"
        )
    return gains.copy()


def long_run(system: StateSpace) -> LongRun:
    """The terms of G(s) that do not vanish with s."""
    rows, columns = equilibrate(system.A)
    # In these scales, weights·dx/dt = a x + b u.
    weights = (rows * columns)[:, None]
    a, b, c = system.A * rows[:, None] * columns, system.B * rows[:, None], system.C * columns
    drifting, conserved = _integrating_directions(a, weights), _integrating_directions(a.T, weights).T
    count = min(len(conserved), drifting.shape[1])
    drifting, conserved = drifting[:, :count], conserved[:count]

    # The integrators by themselves: dz/dt = chain·z + filling·u, and y shows shown·z.
    pairing, shown = conserved @ (weights * drifting), _product(c, drifting)
    chain, filling = (np.linalg.solve(pairing, _product(conserved, x)) for x in (_product(a, drifting), b))
    ramps = []
    for _ in range(count):
        slopes = shown @ filling
        # A slope may be what is left of terms that cancel, or have a factor that is itself only rounding.
        noise = _NEGLIGIBLE * np.abs(shown) @ np.abs(filling) + _ROUNDING * _lengths(shown, filling)
        ramps.append(np.where(np.abs(slopes) > noise, slopes, 0.0))
        filling = chain @ filling

    # The border takes up whatever ramps unseen, and leaves the rest of the state to settle.
    bordered = np.block([[a, weights * drifting], [conserved * weights.T, np.zeros((count, count))]])
    moves = -_solve(bordered, np.vstack([b, np.zeros((count, b.shape[1]))]))[: len(a)]
    gains = system.D + c @ moves
    sizes = np.vstack([moves, b]) if count else moves  # an input that only fills leaves nothing but rounding
    return LongRun(np.where(np.abs(gains) > _ROUNDING * _lengths(c, sizes), gains, 0.0), ramps)


def _integrating_directions(a: Array, weights: Array) -> Array:
    """An orthonormal basis of the null space, and of whatever only feeds it, as in integrators in series."""
    basis: Array = np.zeros((len(a), 0))
    while len(a):
        wider = _feeding(a, np.linalg.qr(weights * basis).Q)
        if wider.shape[1] <= basis.shape[1]:
            break
        basis = wider
    return basis


def _feeding(a: Array, fed: Array) -> Array:
    """An orthonormal basis of the x for which a·x lies among the orthonormal columns `fed`."""
    tolerance = _SINGULAR * float(np.linalg.norm(a, 1))
    if tolerance and is_large_and_sparse(a):
        return np.linalg.qr(null_space(as_sparse(np.hstack([a, fed])), tolerance)[: len(a)]).Q
    _, sizes, directions = np.linalg.svd(a - fed @ (fed.T @ a))
    return directions[sizes <= tolerance].T


def _solve(a: Array, b: Array) -> Array:
    return -resolvent(as_sparse(a), 0).solve(b) if is_large_and_sparse(a) else np.linalg.solve(a, b)


def _product(left: Array, right: Array) -> Array:
    """left·right, with zeros where only rounding is left."""
    product = left @ right
    return np.where(np.abs(product) > _NEGLIGIBLE * _lengths(left, right), product, 0.0)


def _lengths(left: Array, right: Array) -> Array:
    return np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=0))
