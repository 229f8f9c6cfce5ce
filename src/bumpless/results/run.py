"""The record of one run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bumpless.results.records import Bound, Event, SignalInfo, Trip


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Run:
    """Trajectories, events and outcome of one scenario."""

    name: str
    time: NDArray[np.float64]
    time_unit: str
    columns: Mapping[str, NDArray[np.float64]]
    """The recorded trajectories, by `tag` or `tag.aspect`."""
    signals: Mapping[str, SignalInfo]
    """By tag."""
    aliases: Mapping[str, str]
    """Further spellings of tags."""
    key_signals: tuple[str, ...]
    totals: Mapping[str, tuple[str, str, str | None]]
    """By name: the unit, the output that is integrated, and the one whose integral divides it, if any."""
    events: tuple[Event, ...]
    bounds: tuple[Bound, ...]
    trip: Trip | None
    scenario: Mapping[str, Any]
    """The whole scenario as plain data; `simulate` repeats the run from it."""
