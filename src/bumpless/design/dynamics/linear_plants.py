"""Plants made from linear models: transfer functions, state-space matrices, or a python-control system."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from bumpless.design.dynamics.linear_writer import LinearPlantWriter, Past, Writer, options_of
from bumpless.design.dynamics.realisation import forms
from bumpless.design.dynamics.realisation.forms import Matrices
from bumpless.design.dynamics.realisation.shared_integrators import alike, factored, has_root, summed
from bumpless.design.dynamics.transfer import MOST_INTEGRATORS, Transfer, coefficient
from bumpless.design.measures.gains import Names, split_names
from bumpless.model.errors import InputError, at_place, choose, import_extra
from bumpless.model.files import PathLike
from bumpless.model.plant import Plant, symbols
from bumpless.model.solving.steady import Array
from bumpless.model.units import parse_time

MAX_STATES = 1000

Row = Mapping[str, Transfer | Mapping[str, Any] | float | str]
Ranges = Mapping[str, Sequence[float]]
Parameters = Mapping[str, float | str | Mapping[str, Any]]
Table = Sequence[Sequence[float | str]] | Array


def transfer_plant(
    matrix: Mapping[str, Row],
    *,
    time_unit: str,
    disturbances: Names = (),
    name: str = "transfer",
    title: str = "",
    period: float | str | None = None,
    limits: Ranges | None = None,
    noise: Mapping[str, float] | None = None,
    trips: Ranges | None = None,
    parameters: Parameters | None = None,
    library: PathLike | None = None,
) -> Plant:
    """A plant from a matrix of transfer functions, with exact dead times. Its signals are deviations from 0.

    Parameters
    ----------
    matrix
        {output: {input: Transfer}}. An entry may also be a mapping of a `Transfer`'s keys, or a plain gain;
        one that is left out is zero.
    disturbances
        The columns that are disturbances and not inputs. Switched on, each has the value 1.
    period
        The control period. By default it is the sample time of discrete entries, or else a round number near
        a twentieth of the shortest lag or dead time.
    limits, noise, trips
        By input, its range. By output, the standard deviation of its noise, and the range outside which the
        plant shuts down. An end of a range may be infinite.
    parameters
        The names that the entries' formulas use, each with a number, a time such as "90 s", or a mapping of
        `value`, `unit` and `source`. Scenarios can change them, and studies can draw them.
    library
        A folder with the plant's `structures.toml`.
    """
    entries = _entries(matrix)
    columns = sorted({column for _, column in entries}, key=_column_order(matrix).index)
    options = options_of(limits, noise, trips, parameters)
    writer = LinearPlantWriter(name, title, time_unit, columns, disturbances, options)
    sums, shared_parts = write_transfers(writer, entries)
    plant = writer.build(sums, period, library)
    if shared_parts > 1:
        refuse_hidden_growth(plant)
    return plant


def write_transfers(
    writer: Writer, entries: Mapping[tuple[str, str], Transfer]
) -> tuple[dict[str, ca.SX], int]:
    """The sum of each row of entries by (row, column), and the number of parts that have poles to share."""
    sums = {row: ca.SX(0) for row, _ in entries}
    # Entries of a row share the poles that they have in common, since no loop could reach an unstable copy.
    shared: dict[tuple[str, bool, object], list[Any]] = defaultdict(list)
    chains: dict[tuple[str, bool], list[Any]] = defaultdict(list)
    integrating = Counter(row for (row, _), entry in entries.items() if _integrates(entry))
    for (row, column), entry in entries.items():
        if entry.gain == 0:
            continue
        discrete, joins_chain = entry.sample_time is not None, _integrates(entry) and integrating[row] > 1
        with at_place(f"from {column} to {row}"):
            if discrete:
                denominator, numerator, cause = _pulse_term(writer, column, entry)
            else:
                cause, leads = _through_lags(writer, f"{row}_from_{column}", column, entry)
                is_plain = entry.order == len(entry.lags) + bool(entry.integrating)
                if is_plain and not (joins_chain or leads or len(entry.trimmed_numerator) > 1):
                    sums[row] = sums[row] + _plain_end(writer, f"{row}_from_{column}", cause, entry)
                    continue
                numerator, denominator = _polynomials(writer, entry, leads)
        if joins_chain:
            chains[row, discrete].append((factored(numerator, denominator, discrete), cause))
        else:
            shared[row, discrete, str(denominator)].append((denominator, numerator, cause))

    def add(row: str, discrete: bool, tag: str, system: Matrices, causes: Sequence[Any]) -> None:
        with at_place(f"the row of {row}"):
            (value,) = (writer.discrete if discrete else writer.continuous)(tag, system, causes)
        sums[row] = sums[row] + value

    for number, ((row, discrete, _), terms) in enumerate(shared.items(), start=1):
        denominators, numerators, causes = zip(*terms, strict=True)
        system = forms.observer_form(numerators, denominators[0])
        add(row, discrete, f"{row}_part{number}_state", system, causes)
    parts = len(shared)
    for (row, discrete), terms in chains.items():
        fractions, causes = zip(*terms, strict=True)
        tag = f"{row}_{'summing' if discrete else 'integrating'}_state"
        add(row, discrete, tag, summed(fractions, discrete), causes)
        parts += len(alike(fractions))
    return sums, parts


def _integrates(entry: Transfer) -> bool:
    has_pole = has_root(entry.denominator, entry.sample_time is not None)
    return entry.gain != 0 and (has_pole or entry.integrating > 0)


def _plain_end(writer: Writer, name: str, signal: ca.SX, entry: Transfer) -> ca.SX:
    """What follows the lags of an entry that has no polynomials, and at most one integrator."""
    signal *= writer.value(entry.numerator[-1]) / writer.value(entry.denominator[0])
    if not entry.integrating:
        return signal
    state = writer.plant.state(f"{name}_integral", 0, "1")
    writer.plant.derivative(state, signal)
    return state


def refuse_hidden_growth(plant: Plant) -> None:
    if rate := forms.hidden_growth(_slopes(plant)):
        raise InputError(
            f"several entries have the unstable pole at {rate:.4g}/{plant.time_unit}, and each would grow by "
            "itself, whatever the loops do; within a row give them the same unstable_lags, denominator and "
            "integrators, and for a pole that several outputs share give state-space matrices"
        )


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
    _check_size(sum(entry.order for entry in entries.values()))
    return entries


def _column_order(matrix: Mapping[str, Row]) -> list[str]:
    """As in the fullest row, since the others have gaps."""
    return [column for row in sorted(matrix.values(), key=len, reverse=True) for column in row]


def _through_lags(writer: Writer, name: str, column: str, entry: Transfer) -> tuple[ca.SX, list[Any]]:
    """The column after the entry's dead time, gain and lags; and the leads for which no lag was left."""
    signal = writer.value(entry.gain) * writer.delayed(column, writer.time(entry.dead_time, may_be_zero=True))
    leads = [writer.signed_time(lead) for lead in entry.leads]
    for number, lag in enumerate(entry.lags, start=1):
        state = writer.plant.state(f"{name}_lag{number}", 0, "1")
        rate = (signal - state) / writer.time(lag)
        writer.plant.derivative(state, rate)
        signal = state + leads.pop() * rate if leads else state
    return signal, leads


def _polynomials(writer: Writer, entry: Transfer, leads: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The numerator and denominator of what follows the entry's lags."""

    def times(polynomial: list[Any], slope: Any, constant: float) -> list[Any]:
        return [slope * x + constant * y for x, y in zip([*polynomial, 0], [0, *polynomial], strict=True)]

    numerator = [writer.value(x) for x in entry.trimmed_numerator]
    denominator = [writer.value(x) for x in entry.denominator]
    if writer.nominal(denominator[0]) == 0:
        raise InputError("the denominator's first coefficient is zero; leave it out")
    for lead in leads:
        numerator = times(numerator, lead, 1)
    for lag in sorted(map(writer.time, entry.unstable_lags), key=str):
        denominator = times(denominator, lag, -1)
    denominator += [0.0] * entry.integrating
    poles = np.roots([writer.nominal(x) for x in denominator])
    writer.times += [1 / abs(pole) for pole in poles if pole]
    return numerator, denominator


def _pulse_term(writer: Writer, column: str, entry: Transfer) -> tuple[Any, Any, Past]:
    """The denominator and numerator of a discrete entry, and its input after its gain and dead time."""
    late = parse_time(entry.dead_time, writer.unit) / writer.sample_every(entry.sample_time)
    if abs(late - round(late)) > 1e-6:
        raise InputError(f"the dead time is {late:g} samples; make it a whole number of them")
    numerator, denominator, late = entry.trimmed_numerator, entry.denominator, round(late)
    while denominator[-1] == 0:
        denominator, late = denominator[:-1], late + 1
    while len(numerator) > len(denominator):
        denominator, late = (*denominator, 0.0), late - 1
    if late < 0:
        raise InputError(
            "the numerator's degree is above the denominator's, so the output would come before its cause; "
            "the coefficients are those of falling powers of z, so fill the denominator up with zeros"
        )
    gain = writer.value(entry.gain)
    return denominator, numerator, lambda samples: gain * writer.past(column, samples + late)


def state_space_plant(
    A: Table,
    B: Table,
    C: Table,
    D: Table | None = None,
    *,
    time_unit: str,
    inputs: Names | None = None,
    outputs: Names | None = None,
    disturbances: Names = (),
    dead_times: Mapping[str, float | str] | None = None,
    sample_time: float | str | None = None,
    name: str = "linear",
    title: str = "",
    period: float | str | None = None,
    limits: Ranges | None = None,
    noise: Mapping[str, float] | None = None,
    trips: Ranges | None = None,
    parameters: Parameters | None = None,
    library: PathLike | None = None,
) -> Plant:
    """The plant dx/dt = A x + B u and y = C x + D u. Its signals are deviations from 0.

    The arguments that are not listed here are those of `transfer_plant`.

    Parameters
    ----------
    A, B, C, D
        Lists of rows. An entry is a number or, in continuous time, a formula of the parameters.
    inputs, outputs
        The names of the columns of B, disturbances included, and of the rows of C; by default u1… and y1….
    dead_times
        By input or disturbance, its dead time.
    sample_time
        It makes the system discrete: x[k + 1] = A x[k] + B u[k].
    """
    a, b, c = _table("A", A), _table("B", B), _table("C", C)
    _check_size(len(a))
    d = np.zeros((len(c), b.shape[1])) if D is None else _table("D", D)
    shapes = (len(a), len(a)), (len(a), d.shape[1]), (len(d), len(a))
    if not d.size or (a.shape, b.shape, c.shape) != shapes:
        found = ", ".join(
            f"{key} is {len(x)} × {x.shape[1]}" for key, x in zip("ABCD", (a, b, c, d), strict=True)
        )
        raise InputError(
            f"the matrices do not fit: {found}; with n states, m inputs and p outputs they are "
            "n × n, n × m, p × n and p × m"
        )
    columns, rows = _labels("inputs", "u", inputs, d.shape[1]), _labels("outputs", "y", outputs, len(d))
    options = options_of(limits, noise, trips, parameters)
    writer = LinearPlantWriter(name, title, time_unit, columns, disturbances, options)
    with at_place("dead_times"):
        if not isinstance(dead_times or {}, Mapping):
            raise InputError("expected a table of inputs and times")
        late = dict.fromkeys(columns, 0.0) | {
            choose("input", key, columns): writer.time(
                Transfer(gain=1, dead_time=x).dead_time, may_be_zero=True
            )
            for key, x in (dead_times or {}).items()
        }
    system = Matrices(*(writer.values(key, x) for key, x in zip("ABCD", (a, b, c, d), strict=True)))
    if sample_time is None:
        nominal = system.a if system.a.dtype != object else np.vectorize(writer.nominal)(system.a)
        writer.times += _shortest_lag(nominal)
        values = writer.continuous("state", system, [writer.delayed(x, late[x]) for x in columns])
    else:
        with at_place("sample_time"):
            every = writer.sample_every(Transfer(gain=1, sample_time=sample_time).sample_time)
        if any(x.dtype == object for x in system) or any(isinstance(x, ca.SX) for x in late.values()):
            raise InputError("with a sample_time, the matrices and dead times cannot depend on parameters")
        if any(abs(x / every - round(x / every)) > 1e-6 for x in late.values()):
            raise InputError("with a sample_time, each dead time must be a whole number of samples")
        pasts = [partial(writer.past, x, later=round(late[x] / every)) for x in columns]
        values = writer.discrete("state", system, pasts)
    return writer.build(dict(zip(rows, values, strict=True)), period, library)


def _table(key: str, given: Table) -> Any:
    """An array of floats if it holds no formula."""
    numeric = isinstance(given, np.ndarray) and given.dtype.kind in "fiu"
    table = np.asarray(given, dtype=float if numeric else object)
    if table.ndim != 2:
        raise InputError(f"{key} must be a list of rows of equal length, such as [[-1, 0], [1, -2]]")
    _check_size(max(table.shape))
    if numeric and np.isfinite(table).all():
        return table
    table = table.astype(object)
    for row, column in np.ndindex(table.shape):
        if type(value := table[row, column]) not in (int, float) or not abs(value) < 1e300:
            with at_place(f"{key}, row {row + 1}, column {column + 1}"):
                table[row, column] = coefficient(value)
    return table if any(isinstance(x, str) for x in table.flat) else table.astype(float)


def _labels(key: str, prefix: str, given: Names | None, count: int) -> list[str]:
    names = [f"{prefix}{number + 1}" for number in range(count)] if given is None else split_names(given)
    if len(set(names)) != count or len(names) != count:
        raise InputError(
            f"the matrices have {count} {key}, disturbances included; give each a name of its own"
        )
    return names


def from_control(
    system: Any,
    *,
    time_unit: str,
    disturbances: Names = (),
    name: str = "linear",
    period: float | str | None = None,
    **options: Any,
) -> Plant:
    """A plant from a python-control `StateSpace` or `TransferFunction`, continuous or discrete.

    Its signals keep their labels, with u[0] as u0. The other arguments are those of `state_space_plant`.
    """
    control = import_extra("control", "control")
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError("expected a StateSpace or TransferFunction of python-control")
    if system.dt is True:
        raise InputError("the system is discrete but states no sample time; give it one, as its dt")
    inputs, outputs = (
        [label.replace("[", "").replace("]", "") for label in labels]
        for labels in (system.input_labels, system.output_labels)
    )
    options = {"inputs": inputs, "outputs": outputs, "sample_time": system.dt or None} | options
    options |= {"time_unit": time_unit, "disturbances": disturbances, "name": name, "period": period}
    return state_space_plant(*_matrices(control, system), **options)


def _matrices(control: Any, system: Any) -> Matrices:
    """Transfer functions are realised in parts, which needs no Slycot."""
    if isinstance(system, control.StateSpace):
        matrices = Matrices(system.A, system.B, system.C, system.D)
    else:
        found = [(row, *x) for row in range(system.noutputs) for x in _parts_of_row(control, system, row)]
        rows, columns, parts = zip(*found, strict=True)
        entries = control.append(*parts)
        add, share = np.eye(system.noutputs)[:, rows], np.eye(system.ninputs)[np.concatenate(columns)]
        matrices = Matrices(entries.A, entries.B @ share, add @ entries.C, add @ entries.D @ share)
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError("the system holds a NaN or an infinity; every coefficient must be finite")
    _check_size(len(matrices.a))
    if isinstance(system, control.StateSpace):
        return matrices
    return forms.without_hidden_growth(matrices, discrete=bool(system.dt))


def _parts_of_row(control: Any, system: Any, row: int) -> list[tuple[list[int], Any]]:
    """State-space systems that add up to a row of transfer functions, each with the columns that it takes."""
    try:
        parts = [([column], control.ss(system[row, column])) for column in range(system.ninputs)]
    except ValueError:
        raise InputError("a transfer function has more zeros than poles; add a short lag") from None
    pole, polynomials = int(bool(system.dt)), zip(system.num[row], system.den[row], strict=True)
    fractions = [factored(above.tolist(), below.tolist(), pole) for above, below in polynomials]
    sharing = [column for column, each in enumerate(fractions) if each.integrators]
    if len(sharing) < 2:
        return parts
    chain = (x.astype(float) for x in summed([fractions[column] for column in sharing], pole))
    others = (part for column, part in enumerate(parts) if column not in sharing)
    return [*others, (sharing, control.ss(*chain, system.dt))]


def _slopes(plant: Plant) -> Matrices:
    """From the valves to the outputs, without the dead times."""
    parts = plant.states, plant.inputs, plant.disturbances, plant.parameters
    x, u, d, p = map(symbols, parts)
    results = plant.equations(x, u, d, p)
    slopes = ca.Function("slopes", [x, u, d, p], [ca.jacobian(f, by) for f in results for by in (x, u)])
    return Matrices(*(each.full() for each in slopes(*([one.nominal for one in part] for part in parts))))


def _check_size(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(f"the model has {states:,} states, and the limit is {MAX_STATES:,}; reduce it")


def _shortest_lag(a: Array) -> list[float]:
    """That of the fastest mode, or nothing if all modes integrate.

    Rounding scatters an n-fold eigenvalue at zero by the n-th root of its own size, so the eigenvalues cannot
    tell. But only then does a power of the matrix vanish.
    """
    from scipy.linalg import matrix_balance

    balanced = matrix_balance(a)[0] if len(a) else a
    power = np.eye(len(a))
    for _ in range(min(len(a), MOST_INTEGRATORS)):
        power, terms = power @ balanced, np.abs(power) @ np.abs(balanced)
        if np.abs(power).max() <= 1e-9 * terms.max():
            return []
        power /= np.abs(power).max()
    fastest = np.abs(np.linalg.eigvals(a)).max(initial=0)
    return [1 / fastest] if fastest else []
