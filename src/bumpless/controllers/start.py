"""Finds where internal signals, such as ratios, must start for a structure to hold its operating point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from bumpless.controllers.block import Block
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import internal_signals
from bumpless.model.plant import Plant

_NEWTON_STEPS = 20


def balanced_outputs(
    plant: Plant, blocks: Sequence[Block], point: Mapping[str, float], signals: Mapping[str, float]
) -> dict[str, float]:
    """The outputs of the loops that write internal signals and state no `initial`.

    They leave every valve at `point` and every slave without error, or else come nearest to that.
    `signals` has every signal with those outputs at zero.
    """
    internal = internal_signals(plant, blocks)
    unknowns = {
        block.mv: ca.SX.sym(block.mv)
        for block in blocks
        if isinstance(block, Loop) and block.mv in internal and block.initial is None
    }
    if not unknowns:
        return {}
    values = {name: ca.SX(value) for name, value in signals.items()} | unknowns
    misses = []
    for block in blocks:
        output, wanted_zero = block._at_rest(values.__getitem__)
        misses += wanted_zero
        if output is not None and block.output in plant.signals:
            misses.append(output - point[block.output])
        elif output is not None:
            values[block.output] = ca.SX(output)
    free = ca.vertcat(*unknowns.values())
    residual = ca.vertcat(ca.SX(0), *(miss for miss in misses if ca.depends_on(ca.SX(miss), free)))
    linearised = ca.Function("start", [free], [residual, ca.jacobian(residual, free)])
    outputs = np.zeros(len(unknowns))
    for _ in range(_NEWTON_STEPS):
        miss, slopes = (part.full() for part in linearised(outputs))
        if not (np.isfinite(miss).all() and np.isfinite(slopes).all()):
            break
        step = np.linalg.lstsq(slopes, miss[:, 0], rcond=None)[0]
        outputs -= step
        if (np.abs(step) <= 1e-13 * np.abs(outputs)).all():
            break
    return dict(zip(unknowns, outputs.tolist(), strict=True))
