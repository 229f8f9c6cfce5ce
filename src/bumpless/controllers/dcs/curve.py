"""Straight lines through points that are tunings, and so are variables of the compiled code."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

from bumpless.controllers.piecewise import clip
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.errors import InputError

MAX_POINTS = 50


class _Point(Variables):
    """By a curve's owner and a place in it."""

    x, y = declare(), declare()


def check_grid(key: str, grid: Sequence[float]) -> None:
    if not 2 <= len(grid) <= MAX_POINTS:
        raise InputError(f"{key} needs from 2 to {MAX_POINTS} entries, but has {len(grid)}")
    for before, after in pairwise(grid):
        if after <= before:
            raise InputError(f"{key} must be in rising order, but {after:g} follows {before:g}; sort them")


def interpolate(at: Any, points: Sequence[tuple[Any, Any]]) -> Any:
    """Level beyond the ends. It is a sum of ramps, whose kinks anti-windup and back-calculation can see."""
    # The signal itself is clipped, since rounding would hide the tiny step over a kink that lies at zero.
    ramps = ((y1 - y0) * ((clip(at, x0, x1) - x0) / (x1 - x0)) for (x0, y0), (x1, y1) in pairwise(points))
    return sum(ramps, points[0][1])


def point_settings(owner: Hashable, points: Sequence[tuple[float, float]]) -> dict[Variable, float]:
    settings: dict[Variable, float] = {}
    for place, (x, y) in enumerate(points):
        settings |= _Point((owner, place)).set_to(x=x, y=y)
    return settings


def point_symbols(program: Program, owner: Hashable, count: int) -> list[tuple[Any, Any]]:
    points = (program.symbols(_Point((owner, place))) for place in range(count))
    return [(point.x, point.y) for point in points]
