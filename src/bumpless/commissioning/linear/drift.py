"""Outputs that drift in a linear model, and whether the plant or a controller's integral is the cause."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bumpless.controllers.loop import Loop
from bumpless.design.dynamics.linear import LinearModel, model_at
from bumpless.model.aspects import COMMAND, HEALTHY
from bumpless.model.errors import BumplessError


def drifting(model: LinearModel, opened: Sequence[str]) -> dict[str, str]:
    """The outputs with a trip limit that can ramp without end, each with the reason."""
    with suppress(BumplessError, np.linalg.LinAlgError):
        if not (ramping := _ramping(model)):
            return {}
        loops = (x for x in model._blocks if isinstance(x, Loop) and x.ti is not None)
        winding = [loop for loop in loops if _has_no_effect(loop, model, opened)]
        unheld = ramping
        if winding:
            unheld = _ramping(model_at(model._steady, open=[*opened, *(loop.mv for loop in winding)]))
        integrates = (
            f"no loop holds {' or '.join(unheld)}, which integrates, "
            "so the least imbalance takes it to a limit in the end"
        )
        winds_up = " and ".join(f"the loop on {x.mv} has no effect on its reading of {x.cv}" for x in winding)
        winds_up += ", so the least error winds it up"
        return {tag: integrates if tag in unheld else winds_up for tag in ramping}
    return {}


def _ramping(model: LinearModel) -> list[str]:
    guarded = {limit.signal for limit in model.plant.limits if limit.trips}
    limited = [tag for tag in model.outputs if tag in guarded]
    # A faulty reading may hide the drift of what it measures.
    healthy = tuple(HEALTHY.of(tag) if HEALTHY.of(tag) in model._steady.point else tag for tag in limited)
    if not limited or not (ramps := replace(model, outputs=healthy)._long_run.ramps):
        return []
    return [tag for tag, integrates in zip(limited, np.any(ramps, axis=(0, 2)), strict=True) if integrates]


def _has_no_effect(loop: Loop, model: LinearModel, opened: Sequence[str]) -> bool:
    """Whether, with the other loops closed, a lasting move of its output leaves its error as it was."""
    steady = model._steady
    moved, *read = (COMMAND.of(x) if COMMAND.of(x) in steady.point else x for x in (loop.mv, *loop.inputs))
    cut = model_at(steady, open=[*opened, loop.mv])
    written = {name for part in cut._parts for name in part.outputs}
    if not (outputs := tuple(name for name in dict.fromkeys(read) if name in written)):
        return True
    gains, ramps = replace(cut, inputs=tuple({moved, loop.mv}), outputs=outputs)._long_run
    return not (gains.any() or np.any(ramps))
