"""The plain facts of a study: what is known before it runs, and what each run adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.results.detection import detection_scores
from bumpless.results.records import SignalInfo

OUTCOME, END_TIME, TRIP = "outcome", "end_time", "trip"
MARGIN, NEAREST = "margin", "nearest_limit"
"""The columns that only a search has."""
PRODUCED = "production_time"
"""How long a run's production would have taken at the nominal rate."""
SHORT = "shortfall_time"
"""Likewise, for what it fell short by while it was below that rate."""
OUTCOMES = ("completed", "tripped", "failed")
COMPLETED, TRIPPED, FAILED = range(len(OUTCOMES))
Trajectory = Mapping[str, NDArray[np.float64]]
"""A run's "time" and its recorded signals."""


@dataclass(frozen=True)
class Case:
    """One combination of a study's swept values."""

    label: str
    values: Mapping[str, float | str]
    """By the sweep's place."""
    scenario: Mapping[str, Any]
    """As plain data, with its draws still in it."""


@dataclass(frozen=True)
class Column:
    """What a column of the rows holds."""

    role: str
    """One of draw, outcome, limit, metric; and in a search, origin."""
    unit: str = ""
    labels: tuple[str, ...] = ()
    """If there are any, the column's numbers are indices of them."""


@dataclass(frozen=True)
class LimitColumn:
    """One side of a limit, and the column that holds each run's nearest approach to it."""

    column: str
    signal: str
    side: str
    limit: float
    trips: bool
    description: str


class Point(NamedTuple):
    """All that decides one row."""

    number: int
    quantiles: Sequence[float]
    case: int
    run: int
    noise_mix: tuple[tuple[int, float], ...] = ()
    """Its runs count from the study's first, as `run` does."""


class Row(NamedTuple):
    """One finished run. Except in a search, its number is its case's index × the runs in a case + its run."""

    number: int
    values: Mapping[str, float]
    failure: str | None
    trajectory: Trajectory


@dataclass(frozen=True, kw_only=True)
class Header:
    """A study, and enough about its plant to read the rows without it."""

    name: str
    description: str
    plant: str
    model: str
    """The version of Bumpless, and a fingerprint of the plant and of what the study uses of its library."""
    runs: int
    """In each case."""
    sampling: str
    cases: tuple[Case, ...]
    trajectories: str
    recorded: tuple[str, ...] | None
    """The signals of the trajectories; None is all."""
    scored: tuple[str, ...]
    time_unit: str
    columns: Mapping[str, Column]
    """All but the metrics, which follow from `scored`."""
    limits: tuple[LimitColumn, ...]
    signals: Mapping[str, SignalInfo]
    aliases: Mapping[str, str]
    key_signals: tuple[str, ...]
    totals: Mapping[str, str]
    """The unit of each of the plant's totals."""
    plant_text: str = ""
    """The whole plant file, if the plant is one."""
    precision: str = ""
    """If there is one, `runs` is only the most that a case may take."""
    downtime: float = 0.0
    production: str = ""
    search: Mapping[str, Any] = field(default_factory=dict)
    """For a search, its "method" and options."""

    @property
    def stored_plant(self) -> str | dict[str, str]:
        """The plant, as the key of a study's file."""
        return {"name": self.plant, "text": self.plant_text} if self.plant_text else self.plant

    @property
    def metrics(self) -> list[str]:
        """The columns that a run has unless it fails."""
        outputs, valves = (
            [tag for tag, info in self.signals.items() if info.kind == kind and tag in self.scored]
            for kind in ("output", "input")
        )
        names = [f"{metric}_{tag}" for metric in ("iae", "emax") for tag in outputs]
        names += [f"eu_{tag}" for tag in valves]
        names += self.totals if self.scored or self.production else ()
        names += [PRODUCED, SHORT] if self.production else ()
        names += detection_scores(()) if any(case.scenario.get("diagnosers") for case in self.cases) else ()
        return names

    def to_dict(self) -> dict[str, Any]:
        optional = ("plant_text", "precision", "downtime", "production", "search")
        return {key: value for key, value in asdict(self).items() if value or key not in optional}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Header:
        typed: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in content.items()
        }
        typed["cases"] = tuple(Case(**case) for case in content["cases"])
        typed["limits"] = tuple(LimitColumn(**limit) for limit in content["limits"])
        typed["signals"] = {tag: SignalInfo(**info) for tag, info in content["signals"].items()}
        typed["columns"] = {
            name: Column(x["role"], x["unit"], tuple(x["labels"])) for name, x in content["columns"].items()
        }
        return cls(**typed)
