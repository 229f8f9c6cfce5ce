"""Outputs that drift in a linear model, and whether the plant or a controller's integral is the cause."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from bumpless.controllers.loop import Loop
from bumpless.design.dynamics.linear import LinearModel, model_at
from bumpless.model.aspects import COMMAND, HEALTHY
from bumpless.model.errors import BumplessError


class Drift(NamedTuple):
    """Why an output can ramp without end."""

    reason: str
    loads: tuple[str, ...]
    """If there are any, it regulates itself as long as these disturbances stay at zero."""


def drifting(model: LinearModel, opened: Sequence[str]) -> dict[str, Drift]:
    """The outputs with a trip limit that can ramp without end."""
    with suppress(BumplessError, np.linalg.LinAlgError):
        if not (ramping := _ramping(model)):
            return {}
        loops = (x for x in model._blocks if isinstance(x, Loop) and x.ti is not None)
        winding = [loop for loop in loops if _has_no_effect(loop, model, opened)]
        unheld = ramping
        if winding:
            unheld = _ramping(model_at(model._steady, open=[*opened, *(loop.mv for loop in winding)]))
        integrates = (
            f"no loop holds {' or '.join(tag for tag in unheld if not unheld[tag])}, which integrates, "
            "so the least imbalance takes it to a limit in the end"
        )
        winds_up = " and ".join(f"the loop on {x.mv} has no effect on its reading of {x.cv}" for x in winding)
        winds_up += ", so the least error winds it up"
        reasons = dict.fromkeys(unheld, integrates) | {
            tag: f"no loop holds {tag}, which ramps after a step in {' or '.join(loads)}"
            for tag, loads in unheld.items()
            if loads
        }
        return {tag: Drift(reasons.get(tag, winds_up), loads) for tag, loads in ramping.items()}
    return {}


def unlimited_levels(model: LinearModel) -> tuple[str, ...]:
    """The outputs without a trip limit that ramp after the least imbalance."""
    with suppress(BumplessError, np.linalg.LinAlgError):
        return tuple(tag for tag, loads in _ramping(model, with_limits=False).items() if not loads)
    return ()


def _ramping(model: LinearModel, *, with_limits: bool = True) -> dict[str, tuple[str, ...]]:
    """By output, the `loads` of its drift."""
    guarded = {limit.signal for limit in model.plant.limits if limit.trips}
    limited = [tag for tag in model.outputs if (tag in guarded) == with_limits]
    # A faulty reading may hide the drift of what it measures.
    healthy = tuple(HEALTHY.of(tag) if HEALTHY.of(tag) in model._steady.point else tag for tag in limited)
    if not limited or not (terms := replace(model, outputs=healthy)._long_run).ramps:
        return {}
    loads = {load.tag for load in model.plant.disturbances}
    is_valve = np.array([name not in loads for name in model.inputs])
    found = {}
    for tag, gains, ramps in zip(limited, terms.gains, np.any(terms.ramps, axis=0), strict=True):
        if causes := tuple(compress(model.inputs, ramps)):
            # A load that is absent, as a poison is, has no balance to lose, as the flows of a level have.
            are_absent = all(name in loads and not model._steady.point[name] for name in causes)
            found[tag] = causes if are_absent and gains[is_valve].any() else ()
    return found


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
