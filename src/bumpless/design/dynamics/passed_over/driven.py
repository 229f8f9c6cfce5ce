"""Where blocks that do not act on the plant take their outputs, while the plant stays as it is."""

import math
from collections.abc import Mapping, Sequence

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.loop import Loop, LoopMemory
from bumpless.controllers.relations import Relation

_FAR = 1e6  # where an integral without a limit winds up to, in sizes of its output
_ROUNDS = 50  # for a gain that follows the loop's own output


def driven_to(whole: Configuration, blocks: Sequence[Block], point: Mapping[str, float]) -> dict[str, float]:
    """The outputs of these blocks, which are in running order. An integral without an error stays put."""
    values = dict(point)
    for block in blocks:
        is_circular = isinstance(block, Loop) and block.schedule and block.schedule.of == block.mv
        for _ in range(_ROUNDS if is_circular else 1):
            values[block.output] = clipped(whole, block, _wanted(whole, block, values))
    return {block.output: values[block.output] for block in blocks}


def _wanted(whole: Configuration, block: Block, values: Mapping[str, float]) -> float:
    if isinstance(block, Relation):
        return float(block.law(values.__getitem__))
    if not isinstance(block, Loop):
        return values[block.output]
    own = LoopMemory(block.identity)
    push = whole.start[own.kc] * error_of(block, values)
    if block.ti is not None:
        far = _FAR * (abs(whole.signals[block.output]) + 1)
        return math.copysign(far, push) if push else values[block.output]
    factor = block.schedule._gain_factor(values[block.schedule.of]) if block.schedule else 1.0
    added = float(formulas.evaluate(block.feedforward or "0", values.__getitem__))
    return whole.start[own.integral] + factor * push + added


def error_of(loop: Loop, point: Mapping[str, float]) -> float:
    """Its set point less its reading; zero if that is within the error of a steady state."""
    setpoint, reading = float(formulas.evaluate(loop.setpoint_formula, point.__getitem__)), point[loop.cv]
    return 0.0 if are_level(setpoint, reading) else setpoint - reading


def are_level(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-7, abs_tol=1e-9)


def limits_of(whole: Configuration, block: Block) -> tuple[float, float]:
    return whole.start.get(block.variables.low, -math.inf), whole.start.get(block.variables.high, math.inf)


def clipped(whole: Configuration, block: Block, value: float) -> float:
    low, high = limits_of(whole, whole.by_output[block.output])
    return min(max(value, low), high)
