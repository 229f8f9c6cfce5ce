"""Designs a virtual sensor for one of a plant's outputs."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bumpless.controllers.dcs.observer import Mode, Observer
from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.dynamics.closed_loop import AnyStructure, SteadyState, steady_state
from bumpless.design.dynamics.systems import Complex, StateSpace, rational_response
from bumpless.design.estimation.kalman import Problem, Undetectable, compressed, with_fewer_readings
from bumpless.design.estimation.modal import Modes, fewest_modes, thinned
from bumpless.design.estimation.unknowns import typical_size, uncertain_plant
from bumpless.design.measures import gains
from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.model.solving.steady import Array
from bumpless.model.spec import as_number

_VALVE_ERROR = 0.001  # of its scale
_LEAST_NOISE = 0.001  # of a reading's scale
_LEAST_BIAS, _MOST_BIAS = 0.01, 1000  # of a reading's noise
_TOLERANCE = 0.01  # of the signal's scale, what each step that simplifies the filter may change
_MOST_DIGITS = 12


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

    The filter expects the disturbances, the parameters, the meters and the error of the linear model to
    drift. Nothing corrects a level that no other reading shows, so judge the result by simulation.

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
        if not 0 <= (bias := as_number(meter_bias)) <= _MOST_BIAS:
            raise InputError(f"give a number of standard deviations from 0 to {_MOST_BIAS}, not {bias:g}")

    leak = 1 / uncertain_plant(steady).horizon
    frequencies = np.geomspace(leak / 10, 1 / steady.period, 40)
    try:
        problem = with_fewer_readings(_problem(steady, signal, failed | {signal}, bias), frequencies)
        full = problem.filter()
    except Undetectable:
        raise _refusal(signal, "the plant is unstable in a way that no other reading shows") from None

    # Its inputs are taken in units of their typical sizes, so that one tolerance serves for all.
    tolerance = _TOLERANCE * typical_size(steady, signal)
    sizes = np.array([typical_size(steady, tag) for tag in full.inputs])
    weights = sizes / [_noises(steady).get(tag, 1.0) for tag in full.inputs]
    full = _strictly_proper(replace(full, B=full.B * weights, D=full.D * weights), steady.period)
    modes, error = fewest_modes(full, leak, frequencies, tolerance)
    if error > 10 * tolerance:
        warnings.warn(f"a few modes cannot follow the best filter for {signal}; check it well", stacklevel=2)
    modes = thinned(modes, leak + 1j * frequencies, tolerance)
    # The commands alone will do only for a signal that hardly anything else moves.
    is_blind = not modes.residues[:, : len(problem.known.outputs)].any()
    if not modes.residues.any() or (is_blind and np.sqrt(problem.variance) > 10 * tolerance):
        raise _refusal(signal, "no other reading has to do with it")

    modes = modes._replace(residues=modes.residues / sizes)
    modes = _in_few_digits(modes, leak + 1j * frequencies, tolerance / 10 / sizes)
    # An integrating mode is at rest only at the very operating point.
    read = (name for name, column in zip(full.inputs, modes.residues.T, strict=True) if column.any())
    usual = {name: _rounded(steady.point[name], _MOST_DIGITS) for name in read}
    return Observer(
        output=str(output or f"{signal}_estimate").casefold(),
        estimates=signal,
        value=_rounded(steady.point[signal], _MOST_DIGITS),
        readings={name: x for name, x in usual.items() if name in problem.known.outputs},
        valves={name: x for name, x in usual.items() if name in problem.known.inputs},
        modes=_as_tables(modes, full.inputs),
    )


def _refusal(signal: str, cause: str) -> InputError:
    return InputError(f"nothing tells {signal}, since {cause}; give it a spare transmitter")


def _deviation(steady: SteadyState, sensor: Output) -> float:
    return max(sensor.noise, _LEAST_NOISE * typical_size(steady, sensor.tag))


@lru_cache(maxsize=8)
def _noises(steady: SteadyState) -> dict[str, float]:
    """By output, the root of its noise's intensity.

    What changes between its samples counts as noise too, so that the filter is no quicker than they are.
    """
    model, outputs = uncertain_plant(steady), steady.plant.outputs
    periods = np.array([max(x.analyser_period or 0, steady.period) for x in outputs])
    distinct, places = np.unique(periods, return_inverse=True)
    drifting = rational_response(model.system, 1j / distinct)[places, range(len(outputs))]
    aliased = np.linalg.norm(drifting @ model.drifts, axis=1) * periods / np.sqrt(model.horizon)
    found = np.hypot(aliased, [_deviation(steady, x) for x in outputs] * np.sqrt(periods))
    return {output.tag: noise for output, noise in zip(outputs, found.tolist(), strict=True)}


def _problem(steady: SteadyState, signal: str, unread: Collection[str], bias: float) -> Problem:
    """The plant with a random walk for all that drifts, and with each reading in units of its noise.

    Every state leaks away over the horizon. Without that, the error of a level that is only integrated
    would have no finite variance.
    """
    plant, model = steady.plant, uncertain_plant(steady)
    system, n = model.system, len(model.system.A)
    sensors = [x for x in plant.outputs if not x.derived and x.tag not in unread]  # derived ones add nothing
    noise = np.array([_noises(steady)[x.tag] for x in sensors])
    readings = np.hstack([system.C, system.D])[[system.outputs.index(x.tag) for x in sensors]]
    shown = np.vstack([readings / noise[:, None], model.present[system.outputs.index(signal)]])

    slips = [typical_size(steady, x.tag) * (1 if x.tag in unread else _VALVE_ERROR) for x in plant.inputs]
    drifts = np.hstack([model.drifts, np.eye(len(model.drifts), len(slips)) * slips])
    biases = max(bias, _LEAST_BIAS) * np.array([_deviation(steady, x) for x in sensors]) / noise
    on_rates = np.hstack([system.B @ drifts, np.zeros((n, len(sensors)))])
    on_shown = np.hstack([shown[:, n:] @ drifts, np.eye(len(shown), len(sensors)) * biases])

    # Each state is taken in units of its own response to the drifts.
    response = np.linalg.solve((10 + 10j) / model.horizon * np.eye(n) - system.A, on_rates)
    scale = np.linalg.norm(response, axis=1)
    scale = np.where(scale > 0, scale, 1)
    effects = compressed(np.vstack([on_rates / scale[:, None], on_shown]))
    m, leak = effects.shape[1], 1 / model.horizon
    a = np.block([[system.A * scale / scale[:, None], effects[:n]], [np.zeros((m, n + m))]])
    known = [at for at, valve in enumerate(plant.inputs) if valve.tag not in unread]
    b = np.vstack([system.B[:, known] / scale[:, None], np.zeros((m, len(known)))])
    c, d = np.hstack([shown[:, :n] * scale, effects[n:]]), shown[:, n:][:, known]
    names = tuple(system.inputs[at] for at in known), tuple(x.tag for x in sensors)
    leaking = StateSpace(a - leak * np.eye(n + m), b, c[:-1], d[:-1], *names)
    return Problem(leaking, np.sqrt(leak) * np.eye(n + m)[:, n:], c[-1], d[-1]).without_hidden(-leak)


def _strictly_proper(system: StateSpace, period: float) -> StateSpace:
    """A direct effect becomes a lag that is far shorter than a period."""
    if not system.D.any():
        return system
    n, rate = len(system.A), 100 / period
    a = np.block([[system.A, np.zeros((n, 1))], [np.zeros((1, n)), -rate]])
    b, c = np.vstack([system.B, rate * system.D]), np.hstack([system.C, [[1]]])
    return replace(system, A=a, B=b, C=c, D=0 * system.D)


def _in_few_digits(modes: Modes, s: Complex, tolerances: Array) -> Modes:
    def short(z: complex, digits: int) -> complex:
        return complex(_rounded(z.real, digits), _rounded(z.imag, digits))

    for digits in range(4, _MOST_DIGITS + 1):
        rounded = Modes(*(np.vectorize(short)(numbers, digits) for numbers in modes))
        if (abs(rounded.response(s) - modes.response(s)) <= tolerances).all():
            break
    return rounded


def _as_tables(modes: Modes, inputs: Sequence[str]) -> list[Mode]:
    def table(values: Array) -> dict[str, float]:
        return {name: value for name, value in zip(inputs, values.tolist(), strict=True) if value}

    return [
        Mode(decay=0 - pole.real, frequency=pole.imag, gains=table(row.real), quadrature=table(row.imag))
        for pole, row in zip(*modes, strict=True)
        if row.any()
    ]


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}") + 0.0
