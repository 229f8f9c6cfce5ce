"""A plant's steady-state gain matrix, with the scales that the plant documents."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.dynamics.closed_loop import AnyStructure
from bumpless.design.dynamics.linear import LinearModel, model_at
from bumpless.design.dynamics.plant_defaults import design_defaults
from bumpless.design.dynamics.resting.design_point import design_point, warn_of_departures
from bumpless.design.dynamics.systems import NEUTRAL, Complex
from bumpless.design.large.modes import Undecided, deciding_eigenvalues, eigenvectors
from bumpless.design.measures.gains import Gains, Names, UnstablePole, split_names
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant
from bumpless.model.signals import Disturbance
from bumpless.model.solving.sparse import as_sparse, is_large_and_sparse
from bumpless.model.solving.steady import Array, equilibrate

_HORIZON = 1e6  # in the slowest time constants
_UNSEEN = 1e-9  # of the lengths of two vectors, for their product
_LEAST_LEAD = np.radians(10)  # of phase, beyond what it takes to hold the unstable poles
_SAME_POLE = 1e-4


def plant_gains(
    plant: Plant,
    structure: AnyStructure = STABILISING,
    *,
    outputs: Names | None = None,
    inputs: Names | None = None,
    disturbances: Names | None = None,
    open: Names = (),
    mode: str | int = "base",
    scales: Mapping[str, float] | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Gains:
    """The exact steady-state gains of a plant with a structure's loops closed, in engineering units.

    The result carries the plant's scales, which `scales` override and `Gains.scaled` applies. A set point
    has the scale of its measurement. The row of an output that integrates holds the slopes of its ramps.

    The signals are by default the candidates in the `design.toml` of the plant's library, or else all the
    outputs, free valves and disturbances; less whatever the structure already controls or moves. If it
    moves every valve, the inputs are its set points. The other arguments are those of `linearise`.
    """
    steady = design_point(plant, structure, mode, None, structures, parameters, trim=True)
    warn_of_departures(steady, mode)
    model = partial(model_at, steady, open=open)
    whole, usual = model(), design_defaults(plant)
    if outputs is None:
        outputs = [name for name in usual.outputs or whole.outputs if name not in whole.controlled]
        if not outputs:
            raise InputError(
                "the structure controls every candidate output; name others, or start from fewer loops"
            )
    if inputs is None:
        valves = [valve.tag for valve in plant.inputs]
        inputs = [name for name in usual.inputs or valves if name in whole.inputs]
        inputs = inputs or [name for name in whole.inputs if name.endswith(SETPOINT)]
    if disturbances is None:
        every_one = [part.tag for part in plant.disturbances]
        disturbances = every_one if usual.disturbances is None else usual.disturbances
    with at_place("disturbances"):
        loads = [plant.find(name, Disturbance).tag for name in split_names(disturbances)]
    count = len(model(inputs=inputs, outputs=outputs).inputs)
    chosen = model(inputs=[*split_names(inputs), *loads], outputs=outputs)
    gains = gains_of(chosen, count)
    return replace(gains, scales={**gains.scales, **gains.by_name(scales or {}, "scale")})


def gains_of(model: LinearModel, valves: int) -> Gains:
    """The gains of a model whose first inputs are this many valves, and whose others are disturbances."""
    settled, ramps = model._long_run
    series = np.array([np.where(model._is_felt(settled), settled, 0.0), *ramps])  # by power of 1/s
    rates = np.abs(model._loop.eigenvalues[model._loop.eigenvalues != 0])
    horizon = float(f"{_HORIZON / rates.min(initial=0.1 / model._steady.period):.1g}")
    orders, of_entries = _orders(series, valves)
    matrix = _gains_or_slopes(series, orders, valves, horizon)
    is_felt, mixed_orders = np.abs(series).sum(axis=0) > 0, {}
    for row in np.flatnonzero((is_felt & (of_entries < orders[:, None]))[:, :valves].any(axis=1)):
        # A valve that only shifts a level may be all that is paired with it, so its gain must not vanish.
        matrix[row] = np.polyval(series[::-1, row], horizon) / horizon ** orders[row]
        causes = zip(model.inputs, of_entries[row].tolist(), strict=True)
        mixed_orders[model.outputs[row]] = dict(compress(causes, is_felt[row]))
    integrating = {name: int(order) for name, order in zip(model.outputs, orders, strict=True) if order}
    aliases = {
        spelling + name.removeprefix(tag): name
        for spelling, tag in model.plant.spellings.items()
        for name in (tag, SETPOINT.of(tag))
        if name in model.outputs + model.inputs
    }
    return Gains(
        matrix[:, :valves],
        matrix[:, valves:],
        outputs=model.outputs,
        inputs=model.inputs[:valves],
        disturbances=model.inputs[valves:],
        scales=model.scales,
        aliases=aliases,
        stable=model._loop.stable,
        unstable_poles=() if model._loop.stable else _unstable_poles(model, valves, integrating),
        integrating=integrating,
        horizon=horizon,
        mixed_orders=mixed_orders,
        load_ramps=[
            (model.outputs[row], model.inputs[column])
            for row, column in np.argwhere(of_entries > orders[:, None])
        ],
    )


def _orders(series: Array, valves: int) -> tuple[NDArray[np.int_], NDArray[np.int_]]:
    """The integrators in series of each row and of each entry. If valves reach a row, they decide."""
    entries = (np.arange(len(series))[:, None, None] * (series != 0)).max(axis=0)
    is_reached = series[:, :, :valves].any(axis=(0, 2))
    return np.where(is_reached, entries[:, :valves].max(axis=1), entries.max(axis=1)), entries


def _gains_or_slopes(series: Array, orders: NDArray[np.int_], valves: int, horizon: float) -> Array:
    """Each row of G(s) times sⁿ as s vanishes, for its order n. What does not stay finite is at 1/horizon.

    A factor on a row changes no relative gain, so theirs are the limits of those of G(s).
    """
    gains = np.array([np.polyval(series[order:, row][::-1], horizon) for row, order in enumerate(orders)])
    filled = np.flatnonzero((orders > 0) & gains[:, :valves].any(axis=1))
    if filled.size:
        leading = gains[filled, :valves]
        rows, columns = equilibrate(leading)
        if np.linalg.matrix_rank(leading * rows[:, None] * columns, tol=1e-7) < len(leading):
            # Outputs that show the same ramp differ only in the next term.
            gains[filled] += series[orders[filled] - 1, filled] / horizon
    return gains


def _unstable_poles(model: LinearModel, valves: int, integrating: Mapping[str, int]) -> list[UnstablePole]:
    """Nothing if they cannot be told apart, or if only the sampling makes them."""
    from scipy.linalg import matrix_balance

    system = model.state_space()
    if not len(system.A):
        return []
    a, (scale, _) = matrix_balance(system.A, permute=False, separate=True)
    b, c = system.B[:, :valves] / scale[:, None], system.C * scale
    poles, left, right = _growing_modes(a, NEUTRAL / model._steady.period)
    if not poles.size or (abs(poles - poles[:, None]) < _SAME_POLE * abs(poles)).sum() > len(poles):
        return []
    shown = _UNSEEN * np.linalg.norm(c, axis=1) < abs(c @ right).T
    excited = abs(left.conj().T @ b) > _UNSEEN * np.linalg.norm(b, axis=0)
    seen = shown[:, :, None] & excited[:, None]

    # To go round −1 once for each pole, a loop's phase must rise this far. A PI law can only lower it.
    orders = np.array([integrating.get(name, 0) for name in model.outputs])
    needed = np.pi * (seen.sum(axis=0) - 1 + orders[:, None] / 2) + _LEAST_LEAD
    omega = np.geomspace(abs(poles).min() / 1e4, abs(poles).max() * 100, 200)
    phase = np.unwrap(np.angle(model.response(omega)[:, :, :valves]), axis=0)
    holds = (phase - phase[0]).max(axis=0) > needed
    return [
        UnstablePole(
            complex(value),
            tuple(compress(model.outputs, shown[at])),
            tuple(compress(model.inputs, excited[at])),
            tuple(
                (model.outputs[row], model.inputs[column]) for row, column in np.argwhere(seen[at] & holds)
            ),
        )
        for at, value in enumerate(poles)
    ]


def _growing_modes(a: Array, neutral: float) -> tuple[Complex, Complex, Complex]:
    """Their eigenvalues, and as columns their left and right eigenvectors."""
    from scipy.linalg import eig

    if is_large_and_sparse(a):
        with suppress(Undecided):
            values = deciding_eigenvalues(entries := as_sparse(a), neutral)
            poles = values[values.real > neutral]
            vectors = np.reshape([eigenvectors(entries, pole) for pole in poles], (len(poles), 2, len(a)))
            return poles, vectors[:, 0].T, vectors[:, 1].T
    values, left, right = eig(a, left=True)
    growing = values.real > neutral
    return values[growing], left[:, growing], right[:, growing]
