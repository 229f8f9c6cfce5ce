"""Steady-state gains of a linear system that may hold integrators, such as tanks without a level loop."""

from __future__ import annotations

import numpy as np

from bumpless.design.gains import listed
from bumpless.design.systems import StateSpace
from bumpless.model.errors import InputError
from bumpless.model.steady import Array, equilibrate

_SINGULAR = 1e-13  # of the largest singular value
_NEGLIGIBLE = 1e-8  # of the lengths of two vectors, for their product
_ROUNDING = 1e-12  # of the same, for a gain


def steady_gains(system: StateSpace) -> Array:
    """D − C A⁻¹ B. An integrator does no harm unless an input fills it and an output shows it."""
    rows, columns = equilibrate(system.A)
    a, b, c = system.A * rows[:, None] * columns, system.B * rows[:, None], system.C * columns
    left, sizes, right = np.linalg.svd(a)
    neutral = sizes <= _SINGULAR * sizes.max(initial=0)
    conserved, drifting = left[:, neutral].T, right[neutral].T
    # In these scales the rates are weights·dx/dt, so conserved·weights·x is what an input may add to.
    weights, count = rows * columns, neutral.sum()
    pairing = _significant(conserved * weights @ drifting, np.abs(conserved * weights) @ np.abs(drifting))

    shown = _significant(c @ drifting, np.linalg.norm(c, axis=1)[:, None])
    filled = _significant(conserved @ b, np.linalg.norm(b, axis=0))
    in_series = np.linalg.matrix_rank(pairing, rtol=_NEGLIGIBLE) < count if count else False
    if in_series:
        ramps = np.outer(shown.any(axis=1), filled.any(axis=0))
    else:
        filling = np.linalg.solve(pairing, filled)
        ramps = _significant(shown @ filling, np.abs(shown) @ np.abs(filling)) != 0
    if ramps.any():
        outputs = [name for name, row in zip(system.outputs, ramps, strict=True) if row.any()]
        cause = system.inputs[ramps[ramps.any(axis=1)][0].argmax()]
        raise InputError(
            f"there is no steady-state gain for {listed(outputs)}: after a step in {cause}, {outputs[0]} "
            "integrates and never settles; close a loop on it first, or leave it out"
        )
    # The border holds what is conserved at its old value, and takes up whatever ramps unseen.
    bordered = np.block([[a, weights[:, None] * drifting], [conserved * weights, np.zeros((count, count))]])
    causes = np.vstack([b, np.zeros((count, b.shape[1]))])
    moves = -(np.linalg.lstsq(bordered, causes)[0] if in_series else np.linalg.solve(bordered, causes))[
        : len(a)
    ]
    gains = system.D + c @ moves
    noise = _ROUNDING * np.outer(np.linalg.norm(c, axis=1), np.linalg.norm(moves, axis=0))
    return np.where(np.abs(gains) > noise, gains, 0.0)


def _significant(products: Array, sizes: Array) -> Array:
    return np.where(np.abs(products) > _NEGLIGIBLE * sizes, products, 0.0)
