"""Finds where internal signals, such as ratios, must start for a structure to hold its operating point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import casadi as ca
import numpy as np

from bumpless.controllers.block import Block
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import internal_signals
from bumpless.model.plant import Plant

_NEWTON_STEPS = 20
_Values = tuple[tuple[str, float], ...]


def balanced_outputs(
    plant: Plant, blocks: Sequence[Block], point: Mapping[str, float], signals: Mapping[str, float]
) -> dict[str, float]:
    """The outputs of the loops that write internal signals and state no `initial`.

    They leave every valve at `point` and every slave without error, or else come nearest to that.
    `signals` has every signal with those outputs at zero.
    """
    internal = internal_signals(plant, blocks)
    loops = [block for block in blocks if isinstance(block, Loop)]
    names = tuple(loop.mv for loop in loops if loop.mv in internal and loop.initial is None)
    if not names:
        return {}
    untuned = tuple(block._shape() if isinstance(block, Loop) else block for block in blocks)
    valves = tuple((valve.tag, point[valve.tag]) for valve in plant.inputs)
    return _solved(untuned, names, valves, tuple(signals.items()))


@lru_cache(maxsize=64)  # a study that draws tunings asks the same question for each run
def _solved(
    blocks: tuple[Block, ...], names: tuple[str, ...], valves: _Values, signals: _Values
) -> dict[str, float]:
    unknowns, point = {name: ca.SX.sym(name) for name in names}, dict(valves)
    values = {name: ca.SX(value) for name, value in signals} | unknowns
    misses = []
    for block in blocks:
        output, wanted_zero = block._at_rest(values.__getitem__)
        misses += wanted_zero
        if output is not None and block.output in point:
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
