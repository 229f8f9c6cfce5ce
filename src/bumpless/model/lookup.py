"""Lookup tables as plain expressions, which the compiler and the derivatives take like any other."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless.model.errors import InputError, choose

MAX_TABLE_VALUES = 10_000


def lookup(at: Any, grid: ArrayLike, values: ArrayLike, *, outside: str = "hold") -> Any:
    """Linear interpolation: at one expression in one grid, or at a pair in two grids with `values[i][j]`.

    Beyond a grid the table keeps its last value, or with `outside="extend"` its last slope.
    """
    points = list(at) if isinstance(at, tuple | list) else [at]
    try:
        grids = [np.array(x, float) for x in (grid if isinstance(at, tuple | list) else [grid])]  # type: ignore[union-attr]
        table = np.array(values, float)
    except (TypeError, ValueError, RuntimeError):
        raise InputError("a table's grid and values must be plain numbers, in rows of equal length") from None
    if len(grids) != len(points) or any(x.ndim != 1 or len(x) < 2 for x in grids):
        raise InputError(
            f"a table of {len(points)} argument(s) needs as many grids, each of two points or more"
        )
    if table.shape != (shape := tuple(map(len, grids))):
        needed, given = (" × ".join(map(str, each)) for each in (shape, table.shape))
        raise InputError(f"the table's grid needs {needed} values, but it has {given or 1}")
    if not all(np.isfinite(x).all() for x in (table, *grids)):
        raise InputError("a table holds a value that is not a finite number; fill it in")
    for knots in grids:
        for before, after in itertools.pairwise(knots):
            if after <= before:
                raise InputError(f"a table's grid must rise, but {after:g} follows {before:g}; sort it")
    holds = choose("choice for outside", outside, ("hold", "extend")) == "hold"
    return _weighted([_hats(x, knots, holds) for x, knots in zip(points, grids, strict=True)], table)


def _hats(x: Any, knots: NDArray[np.float64], holds: bool) -> list[Any]:
    """The weight of each knot. With min and max, the integrator knows that the table has no jumps."""
    ramps: list[Any] = [1.0]
    for at, (low, high) in enumerate(itertools.pairwise(knots.tolist())):
        ramp = (x - low) / (high - low)
        ramp = ca.fmax(ramp, 0) if holds or at > 0 else ramp
        ramps.append(ca.fmin(ramp, 1) if holds or at < len(knots) - 2 else ramp)
    return [first - second for first, second in itertools.pairwise([*ramps, 0.0])]


def _splines(x: ca.SX, knots: Sequence[float], degree: int) -> list[Any]:
    """The B-splines, by the recursion of Cox and de Boor. They are zero outside the knots."""
    weights = [
        ca.logic_and(x >= low, x <= high if high == knots[-1] else x < high) if high > low else 0.0
        for low, high in itertools.pairwise(knots)
    ]
    for order in range(1, degree + 1):
        spans = zip(weights, knots, knots[order:], strict=False)
        rising = [weight * (x - low) / (high - low) if high > low else 0.0 for weight, low, high in spans]
        weights = [rising[at] + weights[at + 1] - rising[at + 1] for at in range(len(weights) - 1)]
    return weights


def _weighted(weights: Sequence[Sequence[Any]], table: NDArray[np.float64]) -> Any:
    if table.size > MAX_TABLE_VALUES:
        raise InputError(
            f"a table may have {MAX_TABLE_VALUES:,} values, and this has {table.size:,}; thin it out"
        )
    if not weights:
        return float(table)
    return sum(weight * _weighted(weights[1:], row) for weight, row in zip(weights[0], table, strict=True))


def without_calls(expressions: ca.SX) -> ca.SX:
    """A dense column, with every call of an interpolant or another CasADi function written out."""
    symbols = ca.symvar(expressions)
    function = ca.Function("calls", [ca.vertcat(ca.SX(0, 1), *symbols)], [expressions])
    return ca.vertcat(*_replayed(function, symbols)) if function.find_functions(0) else expressions


def _replayed(function: ca.Function, arguments: list[ca.SX]) -> list[ca.SX]:
    """The elements of all its results, given those of all its arguments."""
    nodes, work, results = function.instructions_sx(), dict[int, ca.SX](), {}
    firsts = [0, *itertools.accumulate(map(function.nnz_in, range(function.n_in())))]
    for index in range(function.n_instructions()):
        code, sources = function.instruction_id(index), function.instruction_input(index)
        places = function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            results[tuple(places)] = work[sources[0]]
        elif code in (ca.OP_INPUT, ca.OP_CONST):
            work[places[0]] = (
                arguments[firsts[sources[0]] + sources[1]] if code == ca.OP_INPUT else nodes[index]
            )
        elif code == ca.OP_CALL:
            returned = _written_out(nodes[index].which_function(), [work[at] for at in sources])
            work |= dict(zip(places, returned, strict=True))
        else:
            work[places[0]] = (ca.SX.unary if len(sources) == 1 else ca.SX.binary)(
                code, *map(work.get, sources)
            )
    return [results[place] for place in sorted(results)]


def _written_out(called: ca.Function, arguments: list[ca.SX]) -> list[ca.SX]:
    try:
        if "Interpolant" in called.class_name():
            return _interpolated(called, arguments)
        inner = called.expand() if called.is_a("MXFunction") else called
        if any(each.name() == called.name() for each in inner.find_functions(0)):  # it refuses to be expanded
            raise ValueError
        return _replayed(inner, arguments)
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError, TypeError):
        raise InputError(
            f'the CasADi function "{called.name()}" cannot be compiled; write a table with lookup(), and an '
            "equation with root()"
        ) from None


def _interpolated(called: ca.Function, arguments: list[ca.SX]) -> list[ca.SX]:
    """CasADi shows an interpolant's data only in generated code, so the result is checked against it."""
    generator = ca.CodeGenerator("table")
    generator.add(called)
    code = generator.dump()
    arrays = {
        name: np.array(text.split(","), float)
        for name, text in re.findall(r"(\w+)\[\d+\] =\s*\{(.*?)\}", code, re.S)
    }
    is_spline = "Spline" in called.class_name()
    call = re.findall(rf"{'nd_boor_eval' if is_spline else 'interpn'}\)?\(([^;{{]*)\);", code)[-1]
    _, _, knots, offsets, *rest = (arrays.get(name.strip(), np.empty(0)) for name in call.split(","))
    grids = np.split(knots, offsets[1:-1].astype(int))
    symbols = [ca.SX.sym("x") for _ in arguments]
    if is_spline:
        weights = [
            _splines(x, grid.tolist(), int(n)) for x, grid, n in zip(symbols, grids, rest[0], strict=True)
        ]
    else:
        weights = [_hats(x, grid, holds=False) for x, grid in zip(symbols, grids, strict=True)]
    tables = rest[2 if is_spline else 0].reshape([-1, *map(len, weights)], order="F")
    ours = ca.Function(
        "table", [ca.vertcat(*symbols)], [ca.vertcat(*(_weighted(weights, x) for x in tables))]
    )
    shares = np.random.default_rng(0).uniform(-0.1, 1.1, (len(grids), 50))
    probes = np.array([grid[0] + np.ptp(grid) * row for grid, row in zip(grids, shares, strict=True)])
    if not np.allclose(
        ours(probes).full(), called(probes).full(), rtol=1e-9, atol=1e-9 * np.abs(tables).max()
    ):
        raise ValueError
    return ca.vertsplit(ours(ca.vertcat(*arguments)))
