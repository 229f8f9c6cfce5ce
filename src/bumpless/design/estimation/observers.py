"""Designs a virtual sensor for one of a plant's outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bumpless.controllers.dcs.observer import Mode, Observer
from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.dynamics.closed_loop import AnyStructure, SteadyState, steady_state
from bumpless.design.dynamics.systems import StateSpace
from bumpless.design.estimation import unknowns
from bumpless.design.estimation.kalman import Problem, Undetectable, compressed, with_fewer_readings
from bumpless.design.estimation.modal import Modes, fewest_modes
from bumpless.design.estimation.unknowns import UncertainPlant, typical_size, uncertain_plant
from bumpless.design.measures import gains
from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.model.solving.steady import Array
from bumpless.model.spec import as_number

_VALVE_ERROR = 0.001  # of its scale
_LEAST_NOISE = 1e-3  # of a reading's scale
_LEAST_BIAS = 0.01  # of a reading's noise
_TOLERANCE = 0.02  # of the signal's scale, what simplifying the filter may change
_DRIFT_TIME = 1.0


def observer(
    plant: Plant,
    estimates: str,
    structure: AnyStructure = STABILISING,
    *,
    without: gains.Names = (),
    meter_bias: float = 1.0,
    output: str | None = None,
    mode: str | int = "base",
    period: float | str | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Observer:
    """A virtual sensor for one output: a Kalman filter on the plant's linear model, cut down to a few modes.

    The filter expects the disturbances, the parameters, the meters, the valves and the error of the linear
    model to drift. Nothing corrects a level that no other reading shows, so judge the result by simulation.

    Parameters
    ----------
    estimates
        The output. The observer never reads it.
    structure
        The healthy structure, at whose steady state the plant is linearised.
    without
        The lost sensors and the stuck valves, which it must not read either.
    meter_bias
        How far each meter may be off, in standard deviations of its noise.
    output
        The name of the estimate. By default it is the output's tag, followed by "_estimate".
    mode, period, structures, parameters
        As for `linearise`.
    """
    steady = steady_state(plant, structure, mode, period, structures, parameters)
    with at_place("estimates"):
        signal = plant.find(estimates, Output).tag
    with at_place("without"):
        failed = {plant.find(name, Output, Input).tag for name in gains.split_names(without)}
    with at_place("meter_bias"):
        if (bias := as_number(meter_bias)) < 0:
            raise InputError(f"it is a number of standard deviations, but got {bias:g}; make it 0 or more")
    model, point = uncertain_plant(steady), dict(steady.point)
    sensors = [x for x in plant.outputs if not x.derived and x.tag not in failed and x.tag != signal]
    leak = 1 / (unknowns.HORIZON * model.time)
    frequencies = np.geomspace(leak / 10, 1 / steady.period, 40)
    problem = _problem(steady, model, signal, sensors, failed, bias, leak)
    try:
        problem = with_fewer_readings(problem, frequencies)
        full = problem.filter()
    except Undetectable:
        raise InputError(
            f"nothing tells {signal}, since the plant is unstable and no reading shows it; add a spare"
        ) from None
    sizes = np.array([typical_size(plant, point, tag) for tag in full.inputs])
    weights = sizes / [
        _noise(steady, plant.find(x, Output)) if x in problem.known.outputs else 1 for x in full.inputs
    ]
    tolerance = _TOLERANCE * typical_size(plant, point, signal)
    full = _strictly_proper(replace(full, B=full.B * weights, D=full.D * weights), steady.period)
    modes, _ = fewest_modes(full, leak, frequencies, tolerance)
    s = leak + 1j * frequencies
    matters = abs(modes.response(s)).max(axis=0) > 0.2 * tolerance
    if not matters.any():
        raise InputError(f"no reading or valve that is left tells {signal}; give it a spare transmitter")
    read = [name for name, counts in zip(full.inputs, matters, strict=True) if counts]
    modes = Modes(modes.poles, (modes.residues / sizes)[:, matters])
    usual = {name: _rounded(point[name], 12) for name in read}
    return Observer(
        output=str(output or f"{signal}_estimate").casefold(),
        estimates=signal,
        value=_rounded(point[signal], 12),
        readings={name: x for name, x in usual.items() if name in problem.known.outputs},
        valves={name: x for name, x in usual.items() if name in problem.known.inputs},
        modes=_as_tables(modes, read, 8),
    )


def _noise(steady: SteadyState, sensor: Output) -> float:
    """The root of its intensity."""
    return _deviation(steady, sensor) * max(sensor.analyser_period or 0, steady.period) ** 0.5


def _deviation(steady: SteadyState, sensor: Output) -> float:
    return max(sensor.noise, _LEAST_NOISE * typical_size(steady.plant, dict(steady.point), sensor.tag))


def _problem(
    steady: SteadyState,
    model: UncertainPlant,
    signal: str,
    sensors: Sequence[Output],
    failed: set[str],
    bias: float,
    leak: float,
) -> Problem:
    plant, system, point = steady.plant, model.system, dict(steady.point)
    n, rows = len(system.A), [system.outputs.index(x.tag) for x in sensors]
    noise = np.array([_noise(steady, x) for x in sensors])
    shown = np.vstack(
        [np.hstack([system.C, system.D])[rows] / noise[:, None], model.present[system.outputs.index(signal)]]
    )
    slips = [
        typical_size(plant, point, x.tag) * (1 if x.tag in failed else _VALVE_ERROR) for x in plant.inputs
    ]
    drifts = np.hstack([model.drifts, np.eye(len(model.drifts), len(slips)) * slips])
    biases = (
        np.eye(len(shown), len(sensors))
        * [max(bias, _LEAST_BIAS) * _deviation(steady, x) for x in sensors]
        / noise
    )
    effects = np.block([[system.B @ drifts, np.zeros((n, len(sensors)))], [shown[:, n:] @ drifts, biases]])
    known = [at for at, valve in enumerate(plant.inputs) if valve.tag not in failed]

    # Each state in units of its own response to the drifts.
    scale = np.linalg.norm(np.linalg.solve((1 + 1j) / model.time * np.eye(n) - system.A, effects[:n]), axis=1)
    scale = np.where(scale > 0, scale, 1)
    effects[:n] /= scale[:, None]
    effects = compressed(effects)
    m = effects.shape[1]
    a = np.block([[system.A * scale / scale[:, None], effects[:n]], [np.zeros((m, n + m))]]) - leak * np.eye(
        n + m
    )
    b = np.vstack([system.B[:, known] / scale[:, None], np.zeros((m, len(known)))])
    c, d = np.hstack([shown[:, :n] * scale, effects[n:]]), shown[:, n:][:, known]
    names = tuple(system.inputs[at] for at in known), tuple(x.tag for x in sensors)
    g = np.eye(n + m)[:, n:] / (_DRIFT_TIME * model.time) ** 0.5
    return Problem(StateSpace(a, b, c[:-1], d[:-1], *names), g, c[-1], d[-1]).without_hidden(-leak)


def _strictly_proper(system: StateSpace, period: float) -> StateSpace:
    """A direct effect becomes a lag of a tenth of a period."""
    if not system.D.any():
        return system
    n, rate = len(system.A), 10 / period
    a = np.block([[system.A, np.zeros((n, 1))], [np.zeros((1, n)), -rate]])
    return replace(
        system, A=a, B=np.vstack([system.B, rate * system.D]), C=np.hstack([system.C, [[1]]]), D=0 * system.D
    )


def _as_tables(modes: Modes, read: Sequence[str], digits: int) -> list[Mode]:
    def table(values: Array) -> dict[str, float]:
        return {name: _rounded(value, digits) for name, value in zip(read, values, strict=True) if value}

    return [
        Mode(
            decay=_rounded(-pole.real, digits),
            frequency=_rounded(pole.imag, digits),
            gains=table(row.real * (2 if pole.imag else 1)),
            quadrature=table(2 * row.imag) if pole.imag else {},
        )
        for pole, row in zip(*modes, strict=True)
    ]


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}") + 0.0
