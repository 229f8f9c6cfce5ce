"""Newton's method for steady states, made for equations whose units differ by many decades."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import SimulationError
from bumpless.model.solving.sparse import as_sparse, is_large_and_sparse, pseudo_inverse

Array = NDArray[np.floating]

_TOLERANCE = 1e-12  # of the size of an equation's terms
_SMALLEST_VALUE = 1e-4  # a variable nearer to zero than this counts as this large
_RANK_TOLERANCE = 1e-12
_LARGE = 600
_SETTLING_STEPS, _LARGEST_CHANGE = 400, 0.3
_MOST_STEPS, _MOST_HALVINGS = 60, 20


@dataclass(frozen=True)
class FailedSearch:
    """Where Newton's method gave up. Each equation settles the unknown in its own place."""

    names: Sequence[str]
    values: Array
    first_links: NDArray[np.bool_]
    last_links: NDArray[np.bool_]
    """Which equation depended on which unknown, at the start and in the end."""

    @property
    def reached(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def has_cut_off(self, name: str) -> bool:
        """Whether this unknown acted back on itself at first and does no longer, as beyond a table's end."""
        at = self.names.index(name)
        return _acts_on_itself(at, self.first_links) and not _acts_on_itself(at, self.last_links)


class NoRestError(SimulationError):
    """No steady state was found."""

    def __init__(self, message: str, search: FailedSearch | None = None) -> None:
        super().__init__(message)
        self.search = search


def _acts_on_itself(at: int, links: NDArray[np.bool_]) -> bool:
    newest = links[:, at] & (np.arange(len(links)) != at)
    moved = newest
    while newest.any() and not moved[at]:
        newest = links[:, newest].any(axis=1) & ~moved
        moved = moved | newest
    return bool(moved[at])


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the largest entry of each near to 1 (Ruiz's method)."""
    in_rows, in_columns = np.nonzero(matrix != 0)
    size = np.abs(matrix[in_rows, in_columns])
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(8):
        scaled = size * rows[in_rows] * columns[in_columns]
        for factors, places in ((rows, in_rows), (columns, in_columns)):
            largest = np.zeros(len(factors))
            np.maximum.at(largest, places, scaled)
            factors /= np.sqrt(np.where(largest > 0, largest, 1))
    return rows, columns


@np.errstate(all="ignore")  # a trial point may overflow
def solve_steady(
    equations: Callable[[Array], tuple[Array, Array]], guess: Array, names: Sequence[str]
) -> Array:
    """The values near `guess` at which `equations`, which returns residuals and their Jacobian, vanish.

    Whatever the equations leave open, such as the level in a tank without a loop, moves as little as it can.
    `names` says what each equation settles, for the error if there is no solution; "" is not blamed.
    """
    values = guess
    residual, slopes = equations(values)
    first_links = slopes != 0
    for _ in range(_MOST_STEPS):
        if not _finite(residual, slopes):
            break
        if (_misfit(values, residual, slopes) <= _TOLERANCE).all():
            return values
        rows, columns = equilibrate(slopes)
        inverse = _inverse(slopes * rows[:, None] * columns, rows)
        step = inverse @ residual
        for halvings in range(_MOST_HALVINGS):
            trial = values - 0.5**halvings * columns * step
            found = equations(trial)
            # Progress is judged by the next step's length, which does not depend on the equations' units.
            if _finite(*found) and np.linalg.norm(inverse @ found[0]) < np.linalg.norm(step):
                values, (residual, slopes) = trial, found
                break
        else:
            break
    if not _finite(residual, slopes):
        broken = names[int(np.argmin(np.isfinite(residual) & np.isfinite(slopes).all(axis=1)))]
        raise SimulationError(
            f"the equation of {broken} has no finite value or slope at the operating point; "
            "guard its roots and divisions, or start from another point"
        )
    misfit = _misfit(values, residual, slopes)
    if (misfit <= 100 * _TOLERANCE).all():  # rounding stopped the last step
        return values
    if (blame := misfit * [bool(name) for name in names]).any():
        misfit = blame
    worst = [names[at] for at in np.argsort(-misfit)[:3] if misfit[at] > 1e-3 * misfit.max()]
    worst = list(dict.fromkeys(re.sub(r"(.+)\.past\d+.*", r"the delayed \1", name) for name in worst))
    raise NoRestError(
        f"no steady state was found near the operating point: {', '.join(worst)} cannot come to rest; "
        "close a loop on what drifts, or choose set points that the plant can reach",
        FailedSearch(names, values, first_links, slopes != 0),
    )


def settled(equations: Callable[[Array], tuple[Array, Array]], guess: Array, states: int) -> Array:
    """About where a system gets to, by implicit Euler steps in which no state changes by much.

    The first `states` equations are rates of the first unknowns, and the others hold at all times.
    """
    values, is_state = guess, np.arange(len(guess)) < states
    rates, slopes = equations(values)
    step = 0.5 / (np.abs(slopes[:states, :states]).sum(axis=1).max(initial=0) or 1.0)
    for _ in range(_SETTLING_STEPS if states and _finite(rates, slopes) else 0):
        matrix = np.diag(is_state / step) - slopes
        rows, columns = equilibrate(matrix)
        move = columns * (_inverse(matrix * rows[:, None] * columns, rows) @ rates)
        sizes = np.maximum(np.abs(values), 0.01 * np.abs(guess))
        change = np.abs(move / np.where(is_state & (guess != 0), sizes, np.inf)).max()
        # A step that is long beside a growing mode goes back in time, towards an unstable point.
        goes_back = np.sum((move * rates / np.where(sizes > 0, sizes, 1) ** 2)[:states]) < 0
        if (
            change > _LARGEST_CHANGE
            or (goes_back and change > _LARGEST_CHANGE / 100)
            or not _finite(*(found := equations(values + move)))
        ):
            step /= 4
            continue
        values, (rates, slopes), step = values + move, found, 2 * step
        if _misfit(values, rates, slopes).max() < 1e-8:
            break
    return values


def _inverse(matrix: Array, rows: Array) -> Any:
    """The pseudo-inverse times `rows`. For a large matrix, an operator that does the same."""
    if min(matrix.shape) > _LARGE:
        from scipy.sparse.linalg import LinearOperator, splu

        entries, shape = as_sparse(matrix), matrix.shape[::-1]
        with suppress(RuntimeError):
            factors = splu(entries) if shape[0] == shape[1] else None
            if factors and np.abs(factors.U.diagonal()).min() > _RANK_TOLERANCE:
                return LinearOperator(shape, lambda right: factors.solve(rows * right), dtype=float)
        if is_large_and_sparse(matrix):
            shortest = pseudo_inverse(entries, _RANK_TOLERANCE)
            return LinearOperator(shape, lambda right: shortest(rows * right), dtype=float)
    return np.linalg.pinv(matrix, rcond=_RANK_TOLERANCE) * rows


def _finite(residual: Array, slopes: Array) -> bool:
    return bool(np.isfinite(residual).all() and np.isfinite(slopes).all())


def _misfit(values: Array, residual: Array, slopes: Array) -> Array:
    return np.abs(residual) / (np.abs(slopes) @ np.maximum(np.abs(values), _SMALLEST_VALUE) + 1e-30)
