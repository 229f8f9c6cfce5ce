"""Tells whether a stored result that is simulated again is still the one that was stored."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bumpless.results.records import Event
from bumpless.results.run import Run
from bumpless.results.wording import quantity

UNSEEN_IN_A_CHART = 1e-6
"""A relative difference that is far above the rounding of another processor, and far below a pixel."""


class Ending(NamedTuple):
    """As much of a run as a stored result holds."""

    words: str
    """From `how_it_ends`."""
    numbers: Mapping[str, ArrayLike] = {}
    """By what they are, in words."""


def how_it_ends(outcome: str, end_time: float, unit: str, digits: int = 6) -> str:
    if outcome == "failed":
        return "cannot be computed"
    return f"trips at {quantity(end_time, unit, digits)}" if outcome == "tripped" else "completes"


def ending(
    outcome: str, end_time: float, unit: str, nearest: ArrayLike, columns: Mapping[str, ArrayLike] = {}
) -> Ending:
    numbers = {"end time": end_time, "nearest approach to a limit": nearest}
    trajectories = {f"trajectory of {name}": values for name, values in columns.items()}
    return Ending(how_it_ends(outcome, end_time, unit), numbers | trajectories)


def ending_of(run: Run) -> Ending:
    return ending(run.outcome, run.end_time, run.time_unit, [x.nearest for x in run.bounds], run.columns)


def difference(stored: Ending, again: Ending, tolerance: float = 0.0) -> str:
    """The first thing that differs, in words; empty if nothing does."""
    if stored.words != again.words:
        return f"it now {again.words}, but the stored run {stored.words}"
    for what in (what for what in stored.numbers if what in again.numbers):
        old, new = np.asarray(stored.numbers[what]), np.asarray(again.numbers[what])
        if old.shape != new.shape or not np.allclose(new, old, rtol=tolerance, atol=0, equal_nan=True):
            return f"its {what} is not the stored one"
    return ""


def model_difference(stored: str, now: str) -> str:
    """Of two texts of `model_fingerprint`. Those of different releases cannot be compared."""
    changed = stored != now and stored.partition(" ")[0] == now.partition(" ")[0]
    return "the equations or settings of the plant or its library are not the stored ones" if changed else ""


def warn_of(subject: str, *differences: str) -> str:
    """Warn if there are any, and return the warning."""
    if not any(differences):
        return ""
    text = (
        f"the replay differs from {subject}: {', and '.join(filter(None, differences))}. "
        "The plant, Bumpless or the processor has changed; restore it, or compute the result again"
    )
    warnings.warn(text, stacklevel=3)
    return text


def with_warning(run: Run, text: str) -> Run:
    """The run with the warning among its events, so that its summary, file and report all have it."""
    return replace(run, events=(Event(0.0, "warning", "", text), *run.events)) if text else run


def checked_against(stored: Run, again: Run) -> Run:
    """The repeated run, with a warning if it differs."""
    return with_warning(again, warn_of("the stored run", difference(ending_of(stored), ending_of(again))))
