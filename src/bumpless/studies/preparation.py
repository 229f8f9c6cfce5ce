"""A study checked against its plant: how to make, run and summarise each of its rows."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.engine.compiler.kernel import ONE_AT_A_TIME
from bumpless.engine.limits import sides
from bumpless.model import signals
from bumpless.model.aspects import split_aspect
from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.plant import Plant, fold_name
from bumpless.model.units import parse_time
from bumpless.results.detection import detection_scores
from bumpless.results.records import place_of
from bumpless.results.run_data import column_of
from bumpless.results.storage import MAX_ARRAY_BYTES
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.execution import Finished
from bumpless.simulation.layout import Layout
from bumpless.simulation.parallel import run_in_threads
from bumpless.simulation.preparation import PreparedRun, prepare
from bumpless.simulation.scores import INTEGRAL, SHORTFALL
from bumpless.simulation.simulate import signal_infos
from bumpless.studies.definition import Study
from bumpless.studies.draws import Draws
from bumpless.studies.failures import FAILURES, brief_times
from bumpless.studies.fingerprint import Reference, model_fingerprint, references
from bumpless.studies.results.records import (
    END_TIME,
    MARGIN,
    NEAREST,
    OUTCOME,
    OUTCOMES,
    PRODUCED,
    SHORT,
    TRIP,
    Case,
    Column,
    Header,
    LimitColumn,
    Point,
    Row,
)
from bumpless.studies.results.result import StudyResult
from bumpless.studies.results.searches.answers import RARE
from bumpless.studies.sampling import RANDOM, sample
from bumpless.studies.variations import children

MAX_KERNELS = 12
_COMBINATIONS_CHECKED = 2000  # in all cases together
_MOST_CASES_KEPT = 256
_BY_CHANCE = {"spread", "missed", "wrong", "false_alarm_every"}
Job = tuple[int, Sequence[float]] | Point
"""A row's number and its run's quantiles. Only in a search does the number not tell the case and the run."""


class RowRunner:
    """Runs a study's rows. It is built from plain data, so that it is the same on any machine."""

    def __init__(self, header: Header, plant: str | Plant, representatives: Sequence[Job]) -> None:
        self.header, self.plant = header, plant
        self.representatives = representatives
        """A few rows that together need every kernel feature and library entry that any row does."""
        self._draws = Draws(header.cases, plant, header.time_unit)
        self._first_runs: dict[int, PreparedRun] = {}
        """By case, for some of those without draws."""

    def prepare(self, job: Job, drawn: dict[str, float]) -> PreparedRun:
        point = job if isinstance(job, Point) else Point(*job, *divmod(job[0], self.header.runs))
        prepared = self._unmixed(point.case, point.run, point.quantiles, drawn)
        if not point.noise_mix:
            return prepared
        layout = replace(prepared.layout, mixed=True)
        return replace(prepared, scenario=with_noise_of(point, prepared.scenario), layout=layout)

    def _unmixed(
        self, case: int, run: int, quantiles: Sequence[float], drawn: dict[str, float]
    ) -> PreparedRun:
        if case not in self._first_runs:
            varies = self._draws.has_draws(case) or FAILURES in self.header.cases[case].scenario
            if varies or len(self._first_runs) == _MOST_CASES_KEPT:
                return prepare(self._draws.scenario(case, run, quantiles, drawn))
            self._first_runs[case] = prepare(self._draws.scenario(case, 0, quantiles, drawn))
        first = self._first_runs[case]
        return first.numbered(first.scenario.run + run)

    @cached_property
    def _surveyed(self) -> list[PreparedRun]:
        runs = self.header.runs
        return [
            _with_every_failure(self._draws, *divmod(job[0], runs), job[1]) for job in self.representatives
        ]

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the kernel may draw random numbers."""
        layout = reduce(Layout.__or__, (prepared.layout for prepared in self._surveyed))
        sensors = layout.noise and any(output.noise for output in layout.plant.outputs)
        faults = any(kind == "noise" for kind, _ in layout.faults)
        return bool(sensors or faults or layout.detectors or layout.plant.random_signals)

    def has_luck(self, case: int) -> bool:
        """Whether Python draws anything from a run's number: repairs, or an ideal diagnoser's errors."""
        scenario = self.header.cases[case].scenario
        return _has_key(scenario.get(FAILURES), {"mttr"}) or _has_key(scenario.get("diagnosers"), _BY_CHANCE)

    @cached_property
    def layout(self) -> Layout:
        """One layout for all rows, so that one kernel runs them all."""
        union = reduce(Layout.__or__, (prepared.layout for prepared in self._surveyed))
        kept = self.header.recorded
        recorded = None if kept is None else frozenset(kept)
        scored = frozenset(
            [*self.header.scored, *[INTEGRAL + self.header.production] * bool(self.header.production)]
        )
        mixed = union.mixed or (self.header.search.get("method") == RARE and self.is_noisy)
        return replace(union, recorded=recorded, scored=scored, mixed=mixed)

    def local_fingerprint(self) -> str:
        """What `header.model` would be if the study had been prepared in this process."""
        return model_fingerprint(load_plant(self.plant), self._surveyed)

    def rows(self, jobs: Iterable[Job], threads: int) -> Generator[Row]:
        """The rows of these jobs, as they end. Closing the generator stops the work."""
        with ONE_AT_A_TIME:
            layout = self.layout
        refused: deque[Row] = deque()

        def fitting(
            jobs: Iterable[Job], layout: Layout
        ) -> Iterator[tuple[tuple[int, dict[str, float]], PreparedRun]]:
            for job in jobs:
                drawn: dict[str, float] = {}
                try:
                    prepared = self.prepare(job, drawn)
                except InputError as error:
                    values = drawn | {OUTCOME: OUTCOMES.index("failed")}
                    refused.append(Row(job[0], values, f"its draws do not fit together: {error}", {}))
                    continue
                if prepared.layout.basis == layout.basis and layout | prepared.layout == layout:
                    yield (job[0], drawn), prepared
                else:
                    later.append(job)
                    needed.add(prepared.layout)

        while True:  # another round for each further period or integrator, and for layouts not foreseen
            later: list[Job] = []
            needed: set[Layout] = set()
            with closing(run_in_threads(fitting(jobs, layout), layout, threads)) as results:
                for (number, drawn), finished in results:
                    yield self._row(number, drawn, finished)
            while refused:
                yield refused.popleft()
            if not later:
                return
            with ONE_AT_A_TIME:
                jobs, first = later, self.prepare(later[0], {}).layout
            joined = reduce(Layout.__or__, needed, layout)
            layout = replace(joined, period=first.period, integrator=first.integrator)

    @cached_property
    def _has_diagnosers(self) -> bool:
        """If any case has, every row gets the columns of detection."""
        return any(case.scenario.get("diagnosers") for case in self.header.cases)

    def _row(self, number: int, drawn: dict[str, float], finished: Finished) -> Row:
        values = drawn | {OUTCOME: OUTCOMES.index(finished.outcome), END_TIME: finished.end_time}
        if finished.failure:
            return Row(number, values, finished.failure, {})
        trip = finished.trip
        for index, (limit, bound) in enumerate(zip(self.header.limits, finished.bounds, strict=True)):
            values[limit.column] = bound.nearest
            if trip and limit.trips and place_of(trip) == place_of(limit):
                values[TRIP] = index
        if self.header.search:
            values[MARGIN], nearest = _margin(finished)
            values[NEAREST] = values.get(TRIP, nearest)
        kept = trip is not None or self.header.trajectories == "all"
        if self._has_diagnosers and not finished.prepared.scenario.diagnosers:
            values |= detection_scores(finished.events)
        values |= finished.scores
        if tag := self.header.production:
            nominal = finished.prepared.plant.operating_point(finished.prepared.mode)[tag]
            values[PRODUCED] = values.pop(INTEGRAL + tag) / nominal
            values[SHORT] = values.pop(SHORTFALL + tag) / nominal
        return Row(number, values, None, finished.columns if kept else {})


def _has_key(node: object, keys: set[str]) -> bool:
    return any((str(key).lower() in keys and x != 0) or _has_key(x, keys) for key, x, _ in children(node, ()))


def with_noise_of(point: Point, scenario: Scenario) -> Scenario:
    """`scenario` has the point's run."""
    mix = tuple((scenario.run - point.run + run, weight) for run, weight in point.noise_mix)
    return scenario.model_copy(update={"noise_mix": mix}) if mix else scenario


def _margin(finished: Finished) -> tuple[float, int]:
    """The least share that is left of the way to a trip limit, and which that is.

    A trip ends a run just past its limit, so its margin is instead minus the share of the time that is lost.
    """
    timing, point = finished.prepared.timing, finished.prepared.plant.operating_point(finished.prepared.mode)
    bounds = [(index, bound) for index, bound in enumerate(finished.bounds) if bound.trips]
    least, nearest = min((x.margin / (abs(x.limit - point[x.signal]) or 1.0), index) for index, x in bounds)
    return finished.end_time / timing.time(timing.last_sample + 1) - 1 if finished.trip else least, nearest


def _with_every_failure(draws: Draws, case: int, run: int, quantiles: Sequence[float]) -> PreparedRun:
    """A run in which all that can fail at random does so at once, which shows what any run may need."""
    scenario, failures = draws.before_failures(case, run, quantiles, {})
    prepared = prepare(scenario)
    if not failures:
        return prepared
    faults = tuple(failure.fault() for failure in failures)
    try:
        prepare(scenario.model_copy(update={"faults": faults}))
    except InputError as error:
        raise InputError(str(error).replace("faults #", f"{FAILURES} #")) from None
    return prepare(scenario.model_copy(update={"faults": scenario.faults + faults}))


class PreparedStudy(NamedTuple):
    """A study that is ready to run."""

    runner: RowRunner
    empty: StudyResult
    row_bytes: int
    """About the most that one row's trajectories take."""


class Survey(NamedTuple):
    """What the runs at a study's extremes and options show."""

    representatives: list[tuple[Job, PreparedRun]]
    bases: set[object]
    """The distinct pairs of period and integrator. Each needs a kernel of its own."""
    records: int
    """The largest number of records in any run."""
    warnings: tuple[str, ...]


def survey(cases: Sequence[Case], draws: Draws, quantiles: NDArray[np.float64]) -> Survey:
    """Prepares those runs, and raises InputError if one could not be run."""
    representatives: list[tuple[Job, PreparedRun]] = []
    bases: set[object] = set()
    union, records = None, 0
    named: set[Reference] = set()
    warned: dict[str, dict[str, None]] = {}
    for index, case in enumerate(cases):
        for run in draws.extreme_runs(index, quantiles, _COMBINATIONS_CHECKED // len(cases)):
            job = (index * len(quantiles) + run, quantiles[run].tolist())
            try:
                prepared = _with_every_failure(draws, index, run, job[1])
            except InputError as error:
                raise _explained(error, cases, draws, index, run) from None
            bases.add(prepared.layout.basis)
            records = max(records, prepared.timing.last_sample // prepared.record_periods + 2)
            texts = list(prepared.switches[0].configuration.warnings.values())
            if FAILURES in case.scenario:
                failures = draws.before_failures(index, run, job[1], {})[1]
                duration, period = prepared.timing.time(prepared.timing.last_sample), prepared.timing.time(1)
                texts += brief_times(failures, duration, period, prepared.plant.time_unit)
            for text in texts:
                warned.setdefault(text, {})[case.label] = None
            wider = prepared.layout if union is None else union | prepared.layout
            if wider != union or not named.issuperset(references(prepared)):
                named.update(references(prepared))
                union = wider
                representatives.append((job, prepared))
    warnings = tuple(_in_cases(list(labels), len(cases)) + text for text, labels in warned.items())
    return Survey(representatives, bases, records, warnings)


def _in_cases(labels: Sequence[str], cases: int) -> str:
    others = f" and {len(labels) - 1} more" if len(labels) > 1 else ""
    return f'in case "{labels[0]}"{others}, ' if len(labels) < cases else ""


def prepare_study(study: Study, search: Mapping[str, Any] | None = None) -> PreparedStudy:
    """Raises InputError if any of the runs that show a study's extremes and options could not be run."""
    settings, plant = study.settings, load_plant(study.settings.plant)
    if settings.precision and settings.sampling != RANDOM:
        raise InputError(
            f'a study that stops at a precision needs sampling = "{RANDOM}"; remove one of the two'
        )
    draws = Draws(study.cases, settings.plant, plant.time_unit)
    quantiles = sample(settings.sampling, settings.runs, draws.dimensions, settings.seed)
    representatives, bases, records, warnings = survey(study.cases, draws, quantiles)
    if len(bases) > MAX_KERNELS:
        raise InputError(
            f"each period and integrator needs a kernel of its own, and the limit is {MAX_KERNELS}; "
            "give period a few values, with choice or each"
        )
    header = _header(study, draws, [prepared for _, prepared in representatives])
    header = replace(header, search=search or {})
    signals_kept = len(header.signals) if header.recorded is None else len(header.recorded)
    row_bytes = 8 * records * (2 * signals_kept + 1) if signals_kept else 0  # most have a second aspect
    table = 8 * settings.runs * len(study.cases) * (len(header.columns) + 2 * len(header.scored))
    if table > MAX_ARRAY_BYTES:
        raise InputError(
            f"its rows would take {table / 2**30:.1f} GiB, and the limit is {MAX_ARRAY_BYTES // 2**30}; "
            'name the signals that you need in metrics = ["…"], or ask for fewer runs'
        )
    runner = RowRunner(header, settings.plant, [job for job, _ in representatives])
    empty = StudyResult(header, quantiles, settings.plant)
    empty.warnings = warnings
    return PreparedStudy(runner, empty, row_bytes)


def _explained(error: InputError, cases: Sequence[Case], draws: Draws, case: int, run: int) -> InputError:
    """The error with its case; and with its run, if an earlier run or the middle of every draw is fine."""
    if run or _is_fine_in_the_middle(draws, case):
        remedy = " (a normal draw can take within = [low, high])" if draws.unbounded else ""
        error = InputError(f"with the draws of run {run}: {error}{remedy}")
    return InputError(f'case "{cases[case].label}": {error}') if cases[case].values else error


def _is_fine_in_the_middle(draws: Draws, case: int) -> bool:
    try:
        _with_every_failure(draws, case, 0, [0.5] * len(draws.dimensions))
    except InputError:
        return False
    return True


def _header(study: Study, draws: Draws, prepared_runs: Sequence[PreparedRun]) -> Header:
    settings, plant = study.settings, prepared_runs[0].plant
    infos = {
        tag: info for prepared in reversed(prepared_runs) for tag, info in signal_infos(prepared).items()
    }
    internal = [tag for tag, info in infos.items() if info.kind == "internal"]

    def recordable(name: str) -> str:
        if any(name.casefold() == tag.casefold() for tag in internal):
            return choose("signal", name, internal)
        signal, suffix = split_aspect(name)
        is_state = isinstance(plant.signals.get(plant.spellings.get(fold_name(signal), "")), signals.State)
        kinds = (signals.State,) if is_state else (signals.Output, signals.Input, signals.Disturbance)
        if (tag := plant.find(signal, *kinds).tag) not in infos:
            raise InputError(f'the state {tag} is not recorded; add record = ["{tag}"]')
        column_of(tag, infos[tag].kind, suffix)  # refuses a wrong aspect
        return tag

    trajectories = settings.trajectories or ("none" if settings.signals is None else "all")
    with at_place("signals"):
        recorded = None if settings.signals is None else tuple(map(recordable, settings.signals))
    with at_place("metrics"):
        every = [part.tag for part in (*plant.outputs, *plant.inputs)]
        named = every if settings.metrics is None else settings.metrics
        scored = tuple(plant.find(name, signals.Output, signals.Input).tag for name in named)
    with at_place("production"):
        production = plant.find(settings.production, signals.Output).tag if settings.production else ""
        if production and not all(plant.operating_point(x)[production] > 0 for x in plant.modes):
            raise InputError(f"{production} is not above zero at the operating point; name a product's flow")
    limits = _limits(plant)
    columns = draws.columns | {
        OUTCOME: Column("outcome", labels=OUTCOMES),
        END_TIME: Column("outcome", plant.time_unit),
        TRIP: Column("outcome", labels=tuple(f"{limit.signal} {limit.side}" for limit in limits)),
    }
    columns |= {limit.column: Column("limit", infos[limit.signal].unit) for limit in limits}
    return Header(
        name=settings.name,
        description=settings.description,
        plant=plant.name if isinstance(settings.plant, Plant) else settings.plant.strip().casefold(),
        plant_text=plant.file.text if plant.file and isinstance(settings.plant, Plant) else "",
        model=model_fingerprint(plant, prepared_runs),
        runs=settings.runs,
        sampling=settings.sampling,
        cases=study.cases,
        trajectories=trajectories,
        recorded=() if trajectories == "none" else recorded,
        scored=scored,
        time_unit=plant.time_unit,
        columns=columns,
        limits=limits,
        signals=infos,
        aliases=dict(plant.aliases),
        key_signals=plant.key_signals or tuple(output.tag for output in plant.outputs[:4]),
        totals={total.name: total.unit for total in plant.totals},
        precision=settings.precision or "",
        downtime=parse_time(settings.downtime, plant.time_unit),
        production=production,
    )


def _limits(plant: Plant) -> tuple[LimitColumn, ...]:
    limits: dict[str, LimitColumn] = {}
    for side in sides(plant):
        signal, trips = side.limit.signal, side.limit.trips
        column = f"{'highest' if side.side == 'high' else 'lowest'}_{signal}" + ("" if trips else "_alarm")
        column += f"_{len(limits)}" if column in limits else ""
        limits[column] = LimitColumn(column, signal, side.side, side.bound, trips, side.limit.description)
    return tuple(limits.values())
