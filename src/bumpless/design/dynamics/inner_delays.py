"""Delays of a plant's own states and expressions, as in a recycle, for the eigenvalues of a sampled loop.

Such a delay has infinitely many modes. It becomes a chain of Padé terms that is exact, to rounding, at every
frequency where a signal can come back to it as large as it left. At the others no phase could matter.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bumpless.design.dynamics.systems import Delay, StateSpace, connect, frequency_response, loop_gain

_ORDER, _RADIANS = 10, 5.0  # of each term, and the phase up to which it is used; its error is then 10⁻¹⁰
_MOST_TERMS = 40  # for all delays together
_MOST_PATHS = 40
_HARMLESS_GAIN = 0.995
_POINTS_PER_DECADE = 60


class Closed(NamedTuple):
    process: StateSpace
    """With the delays inside it."""
    exact_up_to: float
    """A frequency; infinite if no higher one matters."""


def with_valves_apart(
    process: StateSpace, paths: Sequence[Delay], delays: Sequence[Delay]
) -> tuple[StateSpace, list[Delay]]:
    """A valve's direct share in a delayed expression becomes a path of its own, whose steps stay sharp."""
    paths, inputs, order = list(paths), list(process.inputs), len(process.A)
    columns = list(np.vstack([process.B, process.D]).T)
    for path in paths:  # it grows, since a delay may feed another
        column = columns[inputs.index(path.target)]
        for delay in delays:
            row = order + process.outputs.index(delay.source)
            if column[row] and len(paths) < _MOST_PATHS:
                columns.append(column[row] * columns[inputs.index(delay.target)])
                inputs.append(f"{path.target} through {delay.target}")
                paths.append(Delay(path.source, inputs[-1], path.time + delay.time))
                column[row] = 0
    table = np.transpose(columns)
    return replace(process, B=table[:order], D=table[order:], inputs=tuple(inputs)), paths


def closed(process: StateSpace, delays: Sequence[Delay], around: Sequence[StateSpace | Delay]) -> Closed:
    """The process with its delays as Padé terms. `around` leads from its outputs to its inputs."""
    highest = _highest_frequency([process, *around], delays)
    possible = _RADIANS * max(1, _MOST_TERMS - len(delays)) / sum(delay.time for delay in delays)
    terms = []
    for delay in delays:
        count = max(1, math.ceil(min(highest, possible) * delay.time / _RADIANS))
        names = [delay.source, *(f"{delay.target} {number}" for number in range(1, count)), delay.target]
        terms += [Delay(source, target, delay.time / count) for source, target in pairwise(names)]
    inner = {name for delay in delays for name in (delay.source, delay.target)}
    inputs, outputs = ([x for x in names if x not in inner] for names in (process.inputs, process.outputs))
    return Closed(
        connect([process, *terms], inputs, outputs, _ORDER), math.inf if highest <= possible else possible
    )


def _highest_frequency(parts: Sequence[StateSpace | Delay], delays: Sequence[Delay]) -> float:
    """The last at which the gain from the delays back to themselves is near 1 or above."""
    times, modes = [delay.time for delay in delays], np.linalg.eigvals(connect(parts, (), (), 1).A)
    low, high = 1 / max(times), 1000 * max(1 / min(times), np.abs(modes).max(initial=0))
    omega = np.geomspace(low, high, round(_POINTS_PER_DECADE * math.log10(high / low)))
    omega = np.unique([*omega, *(1 + 1e-9) * modes.imag[modes.imag > low]])
    response = frequency_response(parts, [x.target for x in delays], [x.source for x in delays], omega)
    risky = np.flatnonzero(~(loop_gain(response) < _HARMLESS_GAIN))
    return float(np.append(omega, math.inf)[risky[-1] + 1]) if risky.size else 0.0
