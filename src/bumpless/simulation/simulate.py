"""Runs one scenario."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bumpless.controllers.dcs.observer import Observer
from bumpless.model import signals
from bumpless.model.aspects import HEALTHY, TARGET
from bumpless.model.errors import InputError, SimulationError
from bumpless.results.detection import detection_scores
from bumpless.results.records import SignalInfo
from bumpless.results.run import Run
from bumpless.results.tally import Tally, running_iae
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.batch import run_in_lanes
from bumpless.simulation.execution import Finished
from bumpless.simulation.layout import Layout
from bumpless.simulation.preparation import PreparedRun, prepare
from bumpless.simulation.recording import ERROR_SUM, TIME
from bumpless.simulation.scores import EVERYTHING, scoring_periods, summed_signals

_STEPS = ("setpoint", "disturbance")
"""The kinds of event that can make an error jump at their own instant."""


def simulate(
    scenario: Scenario | Mapping[str, Any], *, progress: Callable[[float], None] | None = None
) -> Run:
    """Run a scenario to its end, or to a trip.

    Parameters
    ----------
    scenario
        A `Scenario`, or the same as plain data, such as a stored run's `scenario`.
    progress
        Is called now and then with the share of the run that is done.

    Raises
    ------
    InputError
        Before the run, if the scenario does not fit its plant.
    SimulationError
        If a state stops being a finite number.
    """
    return simulate_prepared(prepare(as_scenario(scenario)), progress)


def simulate_prepared(prepared: PreparedRun, progress: Callable[[float], None] | None) -> Run:
    [(_, finished)] = run_in_lanes([prepared], layout_for_run(prepared), lanes=1, progress=progress)
    return as_run(finished)


def layout_for_run(prepared: PreparedRun) -> Layout:
    """If the records are too sparse to give a `Run` its metrics, the kernel adds them up."""
    return replace(prepared.layout, scored=EVERYTHING) if _is_sparse(prepared) else prepared.layout


def _is_sparse(prepared: PreparedRun) -> bool:
    return prepared.record_periods > scoring_periods(prepared.plant, prepared.timing.period)


def as_scenario(scenario: Scenario | Mapping[str, Any]) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return Scenario(**scenario)
    raise InputError(
        f"expected a Scenario, but got {scenario!r:.60}; for a file or a name, call load_scenario"
    )


def as_run(finished: Finished) -> Run:
    """The record of a finished run whose trajectories were kept."""
    if finished.failure:
        raise SimulationError(finished.failure)
    prepared = finished.prepared
    others = {
        state.tag for state in prepared.plant.states
    } - prepared.layout.states  # recorded for other runs
    columns = {
        name: x for name, x in finished.columns.items() if not name.endswith(ERROR_SUM) and name not in others
    }
    plant, scenario = prepared.plant, prepared.scenario
    return Run(
        name=scenario.name or prepared.switches[0].name,
        time=columns.pop(TIME),
        time_unit=plant.time_unit,
        columns=columns,
        signals=signal_infos(prepared),
        aliases=dict(plant.aliases),
        key_signals=plant.key_signals,
        totals={total.name: (total.unit, total.of, total.per) for total in plant.totals},
        events=finished.events,
        bounds=finished.bounds,
        trip=finished.trip,
        scenario=scenario.to_dict(),
        tally=_tally(finished),
    )


def _tally(finished: Finished) -> Tally:
    prepared, period, columns = finished.prepared, finished.prepared.timing.period, finished.columns
    candidates = summed_signals(prepared.plant, period, prepared.blocks)
    summed = [tag for tag in candidates if tag + ERROR_SUM in columns]
    stepping = np.isin(columns[TIME][:-1], [event.time for event in finished.events if event.kind in _STEPS])
    between = sorted(finished.at_events.keys() - set(columns[TIME].tolist()))
    places = columns[TIME].searchsorted(between)
    iae, point = {}, prepared.start.point
    for tag in summed:
        target = columns[TARGET.of(tag)] if TARGET.of(tag) in columns else point[tag]
        errors = np.abs(target - columns.get(HEALTHY.of(tag), columns[tag]))
        at_records = running_iae(columns[tag + ERROR_SUM], errors, np.flatnonzero(stepping))
        at_events = [finished.at_events[time][tag] - errors[0] / 2 for time in between]
        iae[tag] = np.insert(at_records, places, at_events) * period
    detection = detection_scores(())
    whole = {name: score for name, score in finished.scores.items() if name not in detection}
    return Tally(period, np.insert(columns[TIME], places, between), iae, _is_sparse(prepared), whole)


def signal_infos(prepared: PreparedRun) -> dict[str, SignalInfo]:
    """By tag, what a record should know of each signal of a run."""
    plant, point = prepared.plant, prepared.start.point
    parts: tuple[signals.Signal, ...] = (*plant.outputs, *plant.inputs, *plant.disturbances)
    parts += tuple(state for state in plant.states if state.tag in prepared.layout.states)
    infos = {x.tag: SignalInfo(x.name, x.unit, type(x).__name__.lower(), point[x.tag]) for x in parts}
    units = {x.output: plant.signals[x.estimates].unit for x in prepared.blocks if isinstance(x, Observer)}
    for switch in prepared.switches:
        for name, value in switch.configuration.signals.items():
            if name not in plant.signals and "." not in name:
                infos.setdefault(name, SignalInfo(name, units.get(name, ""), "internal", value))
    return infos
