"""The inverse-based controllers of Chang and Yu (1991), as structures of PI loops and formulas."""

from collections.abc import Mapping, Sequence

import numpy as np

from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Formula
from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.dynamics.linear import linearise
from bumpless.design.measures import gains
from bumpless.design.measures.interaction import inverse
from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.plant import Plant
from bumpless.model.spec import as_number
from bumpless.model.units import parse_time


def decouple(
    plant: Plant,
    pairs: gains.Pairs,
    *,
    d: float | Sequence[float],
    ti: float | str,
    side: str = "output",
    base: str = STABILISING,
    mode: str | int = "base",
    structures: Mapping[str, Structure] | None = None,
) -> Structure:
    """`base` with a steady-state decoupler: u = G(0)⁻¹·D(s)·e on the output side, or D(s)·G(0)⁻¹·e.

    D(s) is diagonal, with the PI laws dᵢ·(ti·s + 1)/s. Each output y has a loop that moves the new signal
    `v_y`, and each input is a formula of those. A lost sensor thus acts as a zero error, and `v_y` in manual
    takes the sensor off.

    Parameters
    ----------
    pairs
        The outputs and inputs, in the order of `d`.
    d
        The integral gains, per time unit of the plant: one for each pair, or one for all. Each is about the
        inverse of a closed-loop time constant.
    ti
        The integral time of all the loops, usually near the plant's main lag.
    side
        "output" or "input".
    """
    side = choose("side", side, ("output", "input"))
    outputs, inputs = zip(*gains.split_pairs(pairs), strict=True)
    model = linearise(plant, base, inputs=inputs, outputs=outputs, mode=mode, structures=structures)
    with at_place("d"):
        rates = np.array([as_number(x) for x in np.atleast_1d(d).tolist()])
        if len(rates) not in (1, len(outputs)) or not (rates > 0).all():
            raise InputError(f"give one positive number, or {len(outputs)}: one for each pair")
    rates = np.broadcast_to(rates, len(outputs))
    inverted = inverse(gains.Gains(model.steady_gains(), outputs=model.outputs, inputs=model.inputs))
    # With one ti for all, the PI law commutes with the matrices, so it can stand first on either side.
    in_loops = rates if side == "output" else np.ones(len(rates))
    mixing = inverted if side == "output" else rates[:, None] * inverted

    lag, signals = parse_time(ti, plant.time_unit), [f"v_{output}" for output in model.outputs]
    loops = [
        Loop(cv=output, mv=signal, kc=float(f"{rate * lag:.10g}"), ti=ti)
        for output, signal, rate in zip(model.outputs, signals, in_loops, strict=True)
    ]
    rows = [
        Formula(output=valve, formula=_sum(model.point[valve], row, signals))
        for valve, row in zip(model.inputs, mixing.tolist(), strict=True)
    ]
    return Structure(base=base, loops=tuple(loops), blocks=tuple(rows))


def _sum(constant: float, weights: Sequence[float], signals: Sequence[str]) -> str:
    terms = [f"{weight:.6g}*{signal}" for weight, signal in zip(weights, signals, strict=True) if weight]
    return " + ".join([repr(constant)] * bool(constant) + terms).replace("+ -", "- ")
