"""The steady state at which the design tools work, and how it departs from the plant's stated point."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from bumpless.controllers.configuration import configure
from bumpless.controllers.structure import Structure
from bumpless.design.dynamics.closed_loop import AnyStructure, SteadyState, by_tag, resolved, steady_state
from bumpless.design.dynamics.resting.saturation import starting_at_limits, usual_rest
from bumpless.model.errors import SimulationError, choose
from bumpless.model.plant import Plant
from bumpless.model.resting.ageing import ageing

_FAR, _VANISHED = 0.5, 1e-4  # of a stated value
_MOVES = 1e-9  # of the way to its steady state, in one period
_MOST_NAMED = 3


def design_point(
    plant: Plant,
    structure: AnyStructure,
    mode: str | int = "base",
    period: float | str | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    trim: bool = False,
) -> SteadyState:
    """`steady_state`, but a loop may stay at a limit at which it starts, as on a normally shut valve."""
    try:
        return steady_state(plant, structure, mode, period, structures, parameters, trim=trim)
    except SimulationError:
        blocks, interval = resolved(plant, structure, period, structures)
        mode = choose("mode", mode, plant.modes)
        if at_start := starting_at_limits(configure(plant, mode, interval, blocks)):
            with suppress(SimulationError):
                steady, held = usual_rest(plant, blocks, mode, interval, by_tag(plant, parameters or {}))
                if held.items() <= at_start.items():
                    return steady
        raise


def warn_of_departures(steady: SteadyState, mode: str | int) -> None:
    for text in _departures(steady, steady.plant.operating_point(mode)):
        warnings.warn(text, stacklevel=3)


def _departures(steady: SteadyState, stated: Mapping[str, float]) -> Iterator[str]:
    plant, point = steady.plant, steady.point
    for name, limit in steady.held.items():
        yield f"{name} rests at its limit, {limit:g}, so the loop that moves it counts as open"
    if slow := [f"{tag} = {point[tag]:.4g}" for tag in ageing(plant)]:
        yield (
            f"the plant does not come to rest, so it is taken as it is now, frozen at {_some(slow)}; "
            "check the result later in its life too, in a mode with other values or with validate"
        )
    parts = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    rates = plant.equations(*([stated[signal.tag] for signal in part] for part in parts))[0].full().ravel()
    far = []
    for tag, rate in zip((state.tag for state in plant.states), np.abs(rates), strict=True):
        way, size = abs(point[tag] - stated[tag]), abs(stated[tag])
        # Set points and parameters may well move a state far from where it was at rest.
        leaves = way > (_FAR * size or 1e-3) and rate * steady.period > _MOVES * way
        if leaves or abs(point[tag]) < _VANISHED * size > 1e-12:
            far.append(f"{tag} = {point[tag]:.4g} (stated as {stated[tag]:.4g})")
    if far:
        yield (
            f"the plant is taken where it comes to rest, far from its operating point: {_some(far)}; "
            "to keep a slow state as it is now, design on a copy of the plant in which it is a parameter"
        )


def _some(texts: list[str]) -> str:
    more = len(texts) - _MOST_NAMED
    return ", ".join(texts[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
