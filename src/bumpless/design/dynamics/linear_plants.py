"""Plants made from linear models: a matrix of transfer functions, or a python-control system."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from bumpless.design.measures.gains import Names, split_names
from bumpless.model.builder import PlantBuilder
from bumpless.model.errors import InputError, at_place, choose, import_extra
from bumpless.model.files import PathLike
from bumpless.model.plant import Defaults, Plant
from bumpless.model.spec import Number, Spec, Time
from bumpless.model.units import SECONDS_PER, parse_time

MAX_STATES = 1000
_MOST_INTEGRATORS = 12  # in series, that are recognised in any coordinates


RangeEnd = Annotated[float, Field(allow_inf_nan=True)]


def _one_or_many(value: object) -> object:
    return tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)


class Transfer(Spec):
    """gain · Π(lead·s + 1) / Π(lag·s + 1) · exp(−dead_time·s), divided by s if `integrating`.

    Times are texts such as "90 s", or numbers in the plant's unit. A negative lead, which is a number,
    gives an inverse response.
    """

    gain: Number
    lags: Annotated[tuple[Time, ...], BeforeValidator(_one_or_many)] = ()
    dead_time: Time = 0.0
    leads: Annotated[tuple[Number | Time, ...], BeforeValidator(_one_or_many)] = ()
    integrating: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(parse_time(lag, "s") == 0 for lag in self.lags):
            raise InputError("a lag must be above zero; leave out one that is zero")
        if len(self.leads) > len(self.lags):
            raise InputError("it has more leads than lags, so it would differentiate; add a short lag")
        return self


class _LimitsAndNoise(Spec):
    limits: dict[str, tuple[RangeEnd, RangeEnd]]
    noise: dict[str, Annotated[Number, Field(ge=0)]]


Row = Mapping[str, Transfer | Mapping[str, Any] | float]


def transfer_plant(
    matrix: Mapping[str, Row],
    *,
    time_unit: str,
    disturbances: Names = (),
    name: str = "transfer",
    title: str = "",
    period: float | str | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    noise: Mapping[str, float] | None = None,
    library: PathLike | None = None,
) -> Plant:
    """A plant from a matrix of transfer functions, with exact dead times. Its signals are deviations from 0.

    Parameters
    ----------
    matrix
        {output: {input: Transfer}}. An entry may also be a plain gain; one that is left out is zero.
    disturbances
        The columns that are disturbances and not inputs. Switched on, each has the value 1.
    period
        The control period; by default a round number near a twentieth of the shortest lag or dead time.
    limits, noise
        By input, its range; by output, the standard deviation of its noise.
    library
        A folder with the plant's `structures.toml`.
    """
    unit = choose("time unit", time_unit, SECONDS_PER)
    entries = _entries(matrix)
    columns = sorted({column for _, column in entries}, key=_column_order(matrix).index)
    loads = [choose("column", column, columns) for column in split_names(disturbances)]
    valves = [column for column in columns if column not in loads]
    given = _LimitsAndNoise(limits=dict(limits or {}), noise=dict(noise or {}))
    ranges = {choose("input", key, valves): value for key, value in given.limits.items()}
    deviations = {choose("output", key, matrix): value for key, value in given.noise.items()}

    plant = PlantBuilder(name, time_unit=unit, title=title)
    causes = {tag: plant.input(tag, 0, "1", limits=ranges.get(tag, (-np.inf, np.inf))) for tag in valves}
    causes |= {tag: plant.disturbance(tag, 0, "1", switched_on=1) for tag in loads}
    sums = dict.fromkeys(matrix, ca.SX(0))
    for (row, column), entry in entries.items():
        if entry.gain:
            sums[row] = sums[row] + _path(plant, f"{row}_from_{column}", causes[column], entry, unit)
    for tag, value in sums.items():
        plant.output(tag, value, "1", noise=deviations.get(tag, 0.0))
    lags = [parse_time(lag, unit) for entry in entries.values() for lag in entry.lags]
    dead_times = [parse_time(entry.dead_time, unit) for entry in entries.values()]
    return plant.build(_defaults(lags, dead_times, period), library=library)


def _entries(matrix: Mapping[str, Row]) -> dict[tuple[str, str], Transfer]:
    rows = matrix.values() if isinstance(matrix, Mapping) else ()
    if not rows or not all(isinstance(row, Mapping) and row for row in rows):
        raise InputError('give a row for each output, as in {"y1": {"u1": Transfer(gain=2, lags=10)}}')
    entries = {}
    for output, row in matrix.items():
        for column, entry in row.items():
            with at_place(f"from {column} to {output}"):
                values = entry if isinstance(entry, Transfer | Mapping) else {"gain": entry}
                entries[output, column] = values if isinstance(values, Transfer) else Transfer(**values)
    _check_size(sum(len(entry.lags) + entry.integrating for entry in entries.values()))
    return entries


def _column_order(matrix: Mapping[str, Row]) -> list[str]:
    """As in the fullest row, since the others have gaps."""
    return [column for row in sorted(matrix.values(), key=len, reverse=True) for column in row]


def _path(plant: PlantBuilder, name: str, cause: ca.SX, entry: Transfer, unit: str) -> ca.SX:
    signal = entry.gain * (
        plant.delayed(cause, entry.dead_time) if parse_time(entry.dead_time, unit) else cause
    )
    leads = [parse_time(lead, unit) if isinstance(lead, str) else lead for lead in entry.leads]
    for number, lag in enumerate(entry.lags, start=1):
        state = plant.state(f"{name}_lag{number}", 0, "1")
        rate = (signal - state) / parse_time(lag, unit)
        plant.derivative(state, rate)
        signal = state + leads.pop() * rate if leads else state
    if entry.integrating:
        state = plant.state(f"{name}_integral", 0, "1")
        plant.derivative(state, signal)
        return state
    return signal


def _defaults(lags: Sequence[float], dead_times: Sequence[float], period: float | str | None) -> Defaults:
    if period is None:
        shortest = min((time for time in (*lags, *dead_times) if time), default=2.0)
        period = 10.0 ** round(np.log10(shortest / 20))
    return Defaults(period=period)


def _check_size(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(f"the model has {states:,} states, and the limit is {MAX_STATES:,}; reduce it")


def from_control(
    system: Any,
    *,
    time_unit: str,
    disturbances: Names = (),
    name: str = "linear",
    period: float | str | None = None,
) -> Plant:
    """A plant from a continuous python-control `StateSpace` or `TransferFunction`.

    Its signals keep their labels, with u[0] as u0. The other arguments are those of `transfer_plant`.
    """
    control = import_extra("control", "control")
    if not isinstance(system, control.StateSpace | control.TransferFunction) or system.isdtime(strict=True):
        raise InputError("expected a continuous StateSpace or TransferFunction of python-control")
    a, b, c, d = _matrices(control, system)
    _check_size(len(a))
    columns, rows = (
        [label.replace("[", "").replace("]", "") for label in labels]
        for labels in (system.input_labels, system.output_labels)
    )
    loads = [choose("input", column, columns) for column in split_names(disturbances)]
    plant = PlantBuilder(name, time_unit=time_unit)
    u = ca.vertcat(
        *(
            plant.disturbance(x, 0, "1", switched_on=1) if x in loads else plant.input(x, 0, "1")
            for x in columns
        )
    )
    states = [plant.state(f"state{number + 1}", 0, "1") for number in range(len(a))]
    results = ca.sparsify(ca.DM(np.block([[a, b], [c, d]]))) @ ca.vertcat(*states, u)
    for at, state in enumerate(states):
        plant.derivative(state, results[at])
    for at, tag in enumerate(rows, start=len(a)):
        plant.output(tag, results[at], "1")
    return plant.build(_defaults(_shortest_lag(a), (), period))


def _shortest_lag(a: NDArray[np.float64]) -> list[float]:
    """That of the fastest mode, or nothing if all modes integrate.

    Rounding scatters an n-fold eigenvalue at zero by the n-th root of its own size, so the eigenvalues cannot
    tell. But only then does a power of the matrix vanish.
    """
    from scipy.linalg import matrix_balance

    balanced = matrix_balance(a)[0] if len(a) else a
    power = np.eye(len(a))
    for _ in range(min(len(a), _MOST_INTEGRATORS)):
        power, terms = power @ balanced, np.abs(power) @ np.abs(balanced)
        if np.abs(power).max() <= 1e-9 * terms.max():
            return []
        power /= np.abs(power).max()
    fastest = np.abs(np.linalg.eigvals(a)).max(initial=0)
    return [1 / fastest] if fastest else []


def _matrices(control: Any, system: Any) -> tuple[Any, Any, Any, Any]:
    """A, B, C and D. Each transfer function is realised by itself, which needs no Slycot."""
    if isinstance(system, control.TransferFunction):
        ny, nu = system.noutputs, system.ninputs
        try:
            entries = control.append(*(control.ss(system[row, column]) for row, column in np.ndindex(ny, nu)))
        except ValueError:
            raise InputError("a transfer function has more zeros than poles; add a short lag") from None
        add, share = np.kron(np.eye(ny), np.ones(nu)), np.tile(np.eye(nu), (ny, 1))
        matrices = entries.A, entries.B @ share, add @ entries.C, add @ entries.D @ share
    else:
        matrices = system.A, system.B, system.C, system.D
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError("the system holds a NaN or an infinity; every coefficient must be finite")
    return matrices
