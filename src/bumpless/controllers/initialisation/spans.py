"""How large a change of each signal is, as the valves see it."""

import math
from collections.abc import Mapping, Sequence

import casadi as ca

from bumpless.controllers.asymptotes import has_asymptote
from bumpless.controllers.block import Block, bounds_of
from bumpless.controllers.custom import Tap
from bumpless.controllers.guards import Override
from bumpless.controllers.loop import Loop
from bumpless.controllers.piecewise import may_cancel
from bumpless.controllers.relations import Relation, Selector
from bumpless.model.aspects import SETPOINT
from bumpless.model.plant import Plant


def spans(plant: Plant, blocks: Sequence[Block], signals: Mapping[str, float]) -> dict[str, float]:
    """By each block's output, the change that takes a valve, or a set point, through its range.

    A loop's is that of its set point, and 0 stands for unknown. `signals` are those at the operating point.
    """
    relations = [block for block in blocks if isinstance(block, Relation)]
    symbols = {name: ca.SX.sym(name) for block in relations for name in block.inputs}
    laws = {
        block.output: ca.SX(block.law(symbols.__getitem__))
        for block in relations
        if not isinstance(block, Selector | Override | Tap)
    }
    levels_off = any(has_asymptote(law, symbol) for law in laws.values() for symbol in ca.symvar(law))
    cancels = any(
        block.traits.has_formula
        and name not in plant.signals
        and may_cancel(laws[block.output], symbols[name])
        for block in relations
        for name in block.inputs
    )
    if not levels_off and not cancels:
        relations = []  # nothing would read theirs, and the slopes take time
    everything, values = ca.vertcat(*symbols.values()), [signals[name] for name in symbols]
    found: dict[str, float] = {}
    for block in reversed(relations):
        low, high = bounds_of(plant, block.output, block.limits).values()
        span = min(high - low, found.get(block.output, math.inf))
        if span == math.inf:
            span = _scale(plant, block.output.removesuffix(SETPOINT), signals)
        found[block.output] = span
        for name in block.inputs:
            slope = ca.jacobian(laws.get(block.output, symbols[name]), symbols[name])
            if (gain := abs(float(ca.evalf(ca.substitute(slope, everything, ca.SX(values)))))) > 0:
                found[name] = min(found.get(name, math.inf), span / gain)
    found = {block.output: found[block.output] for block in relations}
    found |= {block.mv: _scale(plant, block.cv, signals) for block in blocks if isinstance(block, Loop)}
    return {output: span if span < math.inf else 0.0 for output, span in found.items()}


def _scale(plant: Plant, signal: str, signals: Mapping[str, float]) -> float:
    part = plant.signals.get(signal)
    return (part.scale or abs(signals[signal]) or math.inf) if part else math.inf
