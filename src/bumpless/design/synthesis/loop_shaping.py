"""A search of all PI or PID settings of one loop, for processes that the SIMC rule does not cover.

Settings are sorted by how often their Nyquist curves go round −1. All of one sort leave equally many unstable
poles, so one eigenvalue problem decides for each sort.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.design.dynamics.systems import Complex
from bumpless.design.synthesis.simc import FILTER_RATIOS, MAX_SENSITIVITY, Bounds, Setting
from bumpless.model.solving.steady import Array

_TIMES_PER_DECADE, _GAINS, _CROSSINGS = 3, 36, 8
_NEARBY = np.geomspace(0.5, 2, 7)
_SLACK = 1.15  # how far a peak may exceed the least possible, for the sake of integral action
_SORTS = 6  # those with the most turns to the left

_ROW = np.dtype([(name, float) for name in ("kc", "ti", "td", "turns", "peak", "strain")])
Rows = NDArray[np.void]


class Shaped(NamedTuple):
    """Of two, the lesser is the better."""

    unstable: int
    """The poles that it leaves unstable."""
    peak: float
    """The larger of the peaks of the sensitivity and of the complementary sensitivity."""
    setting: Setting


def peak_of(loop: Complex) -> Array:
    """For Nyquist curves along the last axis."""
    return np.asarray((np.maximum(abs(loop), 1) / abs(1 + loop)).max(axis=-1))


def shape(
    omega: Array, process: Complex, bounds: Bounds, count_unstable: Callable[[Setting], int], *, pid: bool
) -> Shaped | None:
    """The setting that leaves the fewest unstable poles; None if the loop has no effect.

    Among those with a peak below 1.8, or near the least possible, it keeps within `bounds` as far as it
    can, and then has the most integral action.
    """
    if not process.all():
        return None
    decades = math.log10(omega[-1] / omega[0])
    times = np.geomspace(1 / omega[-1], 0.3 / omega[0], round(_TIMES_PER_DECADE * decades))
    forms = [_form(ti, td, bounds) for ti in times for td in (0.0, *times[times <= ti][: pid * len(times)])]
    table = _table(omega, process, forms, bounds, _gains_to_try)
    found: list[tuple[int, float, int, Rows]] = []
    for turns in np.unique(table["turns"])[::-1][:_SORTS]:
        for sign in (-1, 1):
            if (rows := table[(table["turns"] == turns) & (table["kc"] * sign > 0)]).size:
                safest = rows[rows["peak"].argmin()]
                found.append((count_unstable(_setting(safest, bounds)), safest["peak"], len(found), rows))
    if not found:
        return None
    unstable, _, _, rows = min(found)
    safest, chosen = rows[rows["peak"].argmin()], _choice(rows)
    tds = {*(chosen["td"] * _NEARBY)}
    nearby = [_form(ti, td, bounds) for ti, td in itertools.product(chosen["ti"] * _NEARBY, sorted(tds))]
    finer = _table(omega, process, nearby, bounds, lambda _: chosen["kc"] * np.geomspace(0.5, 2, 29))
    refined = _choice(np.concatenate([rows, finer[finer["turns"] == chosen["turns"]]]))
    best = next(x for x in (refined, chosen, safest) if count_unstable(_setting(x, bounds)) <= unstable)
    return Shaped(unstable, float(best["peak"]), _setting(best, bounds))


def _form(ti: float, td: float, bounds: Bounds) -> Setting:
    return Setting(1.0, float(ti), bounds.shortest, float(td), float(td) / FILTER_RATIOS[0], bounds.period)


def _setting(row: Any, bounds: Bounds) -> Setting:
    return replace(_form(float(row["ti"]), float(row["td"]), bounds), kc=float(row["kc"]))


def _gains_to_try(curve: Complex) -> Array:
    """A wide range of either sign, and one between each two at which a pole crosses the axis."""
    sizes = abs(curve)
    wide = np.geomspace(0.3 / sizes[len(sizes) // 8], 1 / sizes.min(), _GAINS)
    at = np.flatnonzero(curve.imag[1:] * curve.imag[:-1] < 0)[:_CROSSINGS]
    share = curve.imag[at] / (curve.imag[at] - curve.imag[at + 1])
    critical = np.sort(-1 / (curve.real[at] + share * (curve.real[at + 1] - curve.real[at])))
    return np.concatenate([wide, -wide, (critical[1:] + critical[:-1]) / 2])


def _table(
    omega: Array,
    process: Complex,
    forms: Iterable[Setting],
    bounds: Bounds,
    gains: Callable[[Complex], Array],
) -> Rows:
    """A row for each form and gain."""
    tables = []
    for form in forms:
        curve = form.response(omega) * process
        kc = gains(curve)
        kc = kc[(kc != 0) & (abs(kc * curve[-1]) < 1)]
        loops = kc[:, None] * curve
        # The curve comes in from where the integral alone counts.
        path = np.column_stack([kc * process[0] / 1j, 1 + loops])
        turns = np.round(
            np.angle(path[:, 1:] / path[:, :-1]).sum(axis=1) / (np.pi / 2)
            - np.angle(path[:, -1]) / (np.pi / 2)
        )
        crossover = np.where(abs(loops) > 1, omega, 0).max(axis=1, initial=0)
        strain = np.maximum(abs(kc) / bounds.largest_gain(form), crossover * bounds.shortest)
        columns = kc, np.full_like(kc, form.ti), np.full_like(kc, form.td), turns, peak_of(loops), strain
        tables.append(np.rec.fromarrays(columns, dtype=_ROW))
    return np.concatenate(tables)


def _choice(rows: Rows) -> Any:
    rows = rows[rows["peak"] <= max(MAX_SENSITIVITY, _SLACK * rows["peak"].min())]
    rows = rows[rows["strain"] <= max(1, _SLACK * rows["strain"].min())]
    return rows[abs(rows["kc"] / rows["ti"]).argmax()]
