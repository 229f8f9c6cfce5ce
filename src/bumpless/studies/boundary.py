"""Searches for the value at which a plant goes from surviving to tripping."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bumpless.model.errors import InputError, SimulationError, at_place
from bumpless.results.wording import quantity
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.scenario import Scenario
from bumpless.studies.definition import Study
from bumpless.studies.running import run_study
from bumpless.studies.variations import EACH, quantities, written_as

_FIRST_SCAN = 16
_RUNS_IN_A_ROUND = 16  # fixed, so that the answer does not depend on the machine
_FINEST = 1e-9  # of the range


@dataclass(frozen=True)
class Boundary:
    """Where one case goes from surviving to tripping.

    Attributes
    ----------
    survives, trips
        The two values that enclose the boundary. One is None if the whole range has the same outcome.
    monotonic
        False if the first scan changed outcome more than once. The boundary is then the one nearest to
        the end that survives.
    tried
        Each value that was tried, in rising order, with the share of its runs that tripped.
    """

    case: str
    name: str
    unit: str
    survives: float | None
    trips: float | None
    monotonic: bool
    tried: tuple[tuple[float, float], ...]

    def __str__(self) -> str:
        def shown(value: float) -> str:
            return quantity(value, self.unit, 6)

        if self.survives is None or self.trips is None:
            outcome = "trips" if self.survives is None else "survives"
            span = f"{shown(self.tried[0][0])} to {shown(self.tried[-1][0])}"
            return f"{outcome} at every {self.name} that was tried, from {span}"
        text = f"survives {self.name} = {shown(self.survives)}, and trips at {shown(self.trips)}"
        return text if self.monotonic else f"{text}; the outcome changes again further on"


def find_boundary(
    scenario: Scenario | Study,
    name: str,
    low: float | str,
    high: float | str,
    *,
    tolerance: float | str | None = None,
    risk: float = 0.0,
    workers: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Boundary]:
    """For each case, the value between `low` and `high` at which the plant starts to trip.

    A scan of the range finds the change, and finer scans close in on it, always on the same draws and noise.

    Parameters
    ----------
    scenario
        A scenario, which is one case of one run; or a study, whose runs are all made at each value.
    name
        The value to vary, such as "diagnosis_delay", "faults.1.value" or "parameters.NAME".
    tolerance
        How close the answer's two values must be; by default a thousandth of the range.
    risk
        The share of a case's runs that may trip at a value that still counts as survived.
    """
    study = scenario if isinstance(scenario, Study) else Study(scenario, runs=1)
    study = study.replace(trajectories=None, signals=None, metrics=[], precision=None)
    with at_place("the range"):
        given = [low, high] if tolerance is None else [low, high, tolerance]
        (start, end, *finest), unit = quantities(given, load_plant(study.settings.plant).time_unit)
    start, end = sorted((start, end))
    width = finest[0] if finest else (end - start) / 1000
    if start == end or not width >= _FINEST * max(abs(start), abs(end), end - start):
        raise InputError(f"the range needs two different ends, and a tolerance of at least {_FINEST:g} of it")
    if not 0 <= risk < 1:
        raise InputError(f"risk is a share from 0 up to 1, not {risk}; for 5 %, write 0.05")
    if any(name.casefold() == path.casefold() for case in study.cases for path in case.values):
        study = study.replace(**{name: written_as(start, unit)})  # the search takes the sweep's place
    settings = {key: getattr(study.settings, key) for key in ("plant", "runs", "sampling", "metrics")}
    points = max(1, _RUNS_IN_A_ROUND // study.settings.runs)
    rounds = 1 + max(0, math.ceil(math.log((end - start) / (_FIRST_SCAN - 1) / width, points + 1)))
    done = itertools.count(1)

    def search(label: str, case: Study) -> Boundary:
        tried: dict[float, float] = {}

        def scan(values: Sequence[float]) -> None:
            swept = case.replace(**{name: {EACH: {repr(x): written_as(x, unit) for x in values}}})
            result = run_study(swept, workers=workers)
            for row, cause in result.failures.items():
                raise SimulationError(f"at {name} = {values[row // case.settings.runs]:g}: {cause}")
            tried.update((value, result.trips(index).probability) for index, value in enumerate(values))
            if progress:
                progress(min(1.0, next(done) / (rounds * len(study.cases))))

        def changes() -> list[tuple[float, float]]:
            """Neighbours that differ, as (survives, trips), from the end that survives."""
            values = sorted(tried, reverse=tried[start] > risk >= tried[end])
            pairs = [(a, b) if tried[a] <= risk else (b, a) for a, b in itertools.pairwise(values)]
            return [(a, b) for a, b in pairs if tried[a] <= risk < tried[b]]

        scan(np.linspace(start, end, _FIRST_SCAN).tolist())
        monotonic = len(changes()) <= 1
        while changes() and abs(changes()[0][1] - changes()[0][0]) > width:
            scan(np.linspace(*changes()[0], points + 2)[1:-1].tolist())
        survives, trips = next(iter(changes()), (None, start) if tried[start] > risk else (end, None))
        return Boundary(label, name, unit, survives, trips, monotonic, tuple(sorted(tried.items())))

    return [search(case.label, Study(case.scenario, **settings)) for case in study.cases]
