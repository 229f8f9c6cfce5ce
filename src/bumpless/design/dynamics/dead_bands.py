"""The steady state of a structure with dead bands, in whose flat regions Newton's method would be lost.

Each stands in the equations as its input less an offset. Here the offsets are found that the real bands give.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from bumpless.controllers.block import Block
from bumpless.controllers.dcs.characterisers import DeadBand, Offset, OffsetMemory
from bumpless.controllers.piecewise import clip
from bumpless.design.dynamics.parts import Part
from bumpless.design.dynamics.systems import Delay
from bumpless.model.errors import SimulationError

Point = dict[str, float]
_MOST_ROUNDS, _NEAR_ENOUGH = 50, 1e-7


def with_true_bands(
    structure: Sequence[Block],
    stand_ins: Sequence[Block],
    equations: Sequence[Part | Delay],
    point: Point,
    solve: Callable[[Sequence[Part | Delay], Point], Point],
) -> Point:
    """The steady state, from the `point` at which the equations hold with the offsets that they have."""
    bands = [block for block in structure if isinstance(block, DeadBand)]
    names = {x.output: str(OffsetMemory(x.identity).amount) for x in stand_ins if isinstance(x, Offset)}
    offsets = {band.output: point[band.of] - point[band.output] for band in bands}
    tried: dict[str, tuple[float, float]] = {}
    for _ in range(_MOST_ROUNDS):
        wrong = [
            band
            for band in bands
            if abs(float(band.law(point.__getitem__)) - point[band.output])
            > _NEAR_ENOUGH * band.width + 1e-12 * abs(point[band.output])
        ]
        if not wrong:
            return point
        for band in wrong:
            offset, beyond = offsets[band.output], point[band.output] - band.centre_at(point)
            earlier_offset, earlier_beyond = tried.get(band.output, (offset, beyond))
            tried[band.output] = offset, beyond
            # Within the band nothing is beyond the centre. If a loop holds the output, no offset gives that.
            slope = (beyond - earlier_beyond) / (offset - earlier_offset) if offset != earlier_offset else -1
            step = -beyond / slope if slope < -_NEAR_ENOUGH else math.copysign(band.width, beyond)
            offsets[band.output] = float(clip(offset + step, -band.width / 2, band.width / 2))
        shifted = (
            replace(part, constants={**part.constants, names[part.outputs[0]]: offsets[part.outputs[0]]})
            if isinstance(part, Part) and part.outputs[0] in names
            else part
            for part in equations
        )
        point = solve(list(shifted), point)
    raise SimulationError(
        f"no steady state was found that fits the dead band of {wrong[0].output}; narrow it, or leave it out"
    )
