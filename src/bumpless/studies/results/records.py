"""The plain facts of a study: what is known before it runs, and what each run adds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.results.detection import detection_scores
from bumpless.results.records import SignalInfo

OUTCOME, END_TIME, TRIP = "outcome", "end_time", "trip"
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
    """One of draw, outcome, limit, metric."""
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


class Row(NamedTuple):
    """One finished run. Its number is its case's index × the runs in a case + its run."""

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
        names += self.totals if self.scored else ()
        names += detection_scores(()) if any(case.scenario.get("diagnosers") for case in self.cases) else ()
        return names

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value or key != "plant_text"}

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
