"""Runs scenarios on every core, and judges each run against the requirements."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import fmean

import numpy as np

from bumpless.commissioning.campaign import Requirements
from bumpless.commissioning.drawn.filling import with_extreme_sizes
from bumpless.commissioning.generic_trials import MOST_PERIODS, signal_scale
from bumpless.commissioning.linear.latches import last_memory, memory_of
from bumpless.commissioning.linear.run_end import RunEnd, recorded_for, run_end
from bumpless.commissioning.records import Trial, least_margin
from bumpless.commissioning.settling import endless
from bumpless.commissioning.settling.trends import ENOUGH_RECORDS, Motion, motion, time_to_reach
from bumpless.commissioning.stability import (
    Rest,
    as_capped,
    instability,
    still_to_act,
    where_it_ends,
    with_its_faults,
)
from bumpless.engine.compiler.kernel import ONE_AT_A_TIME, letting_others_work
from bumpless.model.aspects import COMMAND, SETPOINT, TRUE
from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.plant import Plant
from bumpless.model.resting.ageing import ageing
from bumpless.model.signals import Output
from bumpless.model.units import parse_amount
from bumpless.reconfig.rules import PreparedSwitch
from bumpless.reconfig.shared_targets import aims
from bumpless.reconfig.valve_ends import saturating_ends
from bumpless.results.records import Bound
from bumpless.results.wording import quantity
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.batch import run_batch
from bumpless.simulation.execution import Finished
from bumpless.simulation.layout import Layout
from bumpless.simulation.parallel import run_in_threads, threads_for
from bumpless.simulation.preparation import MAX_RECORDS, PreparedRun, prepare
from bumpless.simulation.recording import TIME
from bumpless.simulation.repeats import Ending, difference, how_it_ends
from bumpless.simulation.scores import scoring_periods

Progress = Callable[[float], None]
MAX_RUNS = 200_000
LEAST_SHARE = 0.99
"""In hardening a fault is covered if this share of the fresh runs passes, in each of its scenarios."""
_TIME_DIGITS = 3
_UPSETS = ("disturbance", "setpoint", "fault")
UNCOMPUTED = "could not be computed"
"""The first words of a trial's `problem` if the numerics failed, which says nothing about the plant."""
_ENDS_EARLY = "ends too soon to tell: "
_RESTLESS = "does not come to rest: "
_INTERLOCKS = "sets off an interlock "
_RUNS_ALONE = "is judged by its runs alone, for want of a steady state where it ends"
_CAUTION = re.compile(f"(?:^|; )it (?={_ENDS_EARLY}|{_RESTLESS}|{_INTERLOCKS}|{_RUNS_ALONE})")
_STILL, _MOTIONLESS = 0.02, 1e-7  # spans, in scales: of a signal at rest, and of one that no loop holds
_WIDE, _WIDE_IN_NOISE = 0.5, 3.0  # in scales, swings that count even if irregular or in few runs
_LONGER, _MOST_LENGTHENINGS = 4, 3
_LIBRARY_RECORDS = 1000  # a large plant wanders with its noise, which more records average out


@dataclass(frozen=True)
class EvaluatedRun:
    """One run, and how it compares with the requirements."""

    finished: Finished
    problem: str
    """The first requirement that it misses, in words; empty if it passes."""
    completed_share: float
    """The share of its duration that it ran; 0 if it could not be computed."""
    margin: float | None
    nearest: str
    error: float
    """The mean absolute error of the scored signals, each in its scale."""
    heading: tuple[float, Bound] | None = None
    """If it meets the requirements, but ends on its way to a limit: when it would get there, and which."""
    motions: Mapping[str, Motion] = field(default_factory=dict)
    """In a trial, how the key signals and those with limits move at the end."""
    creeping: tuple[str, ...] = ()
    """In a trial, the states and valves that are still on their way at the end, or were before its trip."""
    bound: Bound | None = None
    """The limit that it came nearest to."""
    end: RunEnd = field(default_factory=dict)
    """In a trial, where the states and the blocks' outputs end."""

    @property
    def shortfall(self) -> float:
        """0 if it passes. A run that fails later, or less clearly, is nearer to passing."""
        return 1.1 - self.completed_share - 0.05 * math.tanh(self.margin or 0.0) if self.problem else 0.0


@dataclass
class _Outcome:
    """A trial's runs, and what is known of whether the plant then comes to rest."""

    runs: list[EvaluatedRun]
    worst: EvaluatedRun
    """It may be a longer run than those."""
    passing: EvaluatedRun | None = None
    """The worst run that passes, if enough do for the trial to count."""
    restless: str = ""
    """A problem that holds for all the runs."""
    unheld: tuple[str, ...] = ()
    caution: str = ""
    lacks_end: bool = False
    """Whether there is no linear model of where it ends, whose stability is therefore not tested."""
    pending: str = ""
    """The latch or timer that is the cause of that, in words."""


class Evaluator:
    """Simulates batches of scenarios on one plant, against one set of requirements.

    If the scenarios are `open_ended`, nobody chose their durations, so a trial goes on until it is at rest.
    `drawn` gives each run of a trial its own scenario, as `TrialSet.drawn` does. `scored` outputs get an IAE
    beside the key signals, and every kernel can move the `varied` disturbances, which saves compiling others.
    """

    def __init__(
        self,
        plant: Plant,
        requirements: Requirements,
        workers: int | None,
        *,
        open_ended: bool = False,
        drawn: Callable[[Scenario, int], Scenario] | None = None,
        scored: Sequence[str] = (),
        varied: Iterable[str] = (),
    ) -> None:
        threads_for(1, workers)
        self._also_scored, self._varied = scored, frozenset(varied)
        self._expected: dict[object, Layout] = {}
        self._open_ended, self._drawn = open_ended, drawn
        self.plant, self._workers, self._alarms_count = plant, workers, requirements.no_alarm
        self._interlocks_count = not requirements.allow_interlocks
        self._last_layout: Layout | None = None
        self.has_warned = False
        """Whether a search has already warned of runs that could not be computed."""
        with at_place("requirements"):
            self._margins = {plant.find(name, Output).tag: x for name, x in requirements.margin.items()}
            guarded = [limit.signal for limit in plant.limits if limit.trips]
            for tag in self._margins:
                choose("signal with a trip limit", tag, guarded)
            on_iae = {f"iae_{plant.find(name, Output).tag}": x for name, x in requirements.iae.items()}
            totals = [total.name for total in plant.totals]
            on_totals = {choose("total", name, totals): x for name, x in requirements.totals.items()}
            self._upper_bounds = on_iae | on_totals
            self._saturation = None if requirements.saturation is None else share(requirements.saturation)
        self._bounded = [key.removeprefix("iae_") for key in self._upper_bounds if key.startswith("iae_")]
        self._may_creep = endless.may_creep(plant, open_ended=open_ended)
        limited = [limit.signal for limit in plant.limits if limit.trips or self._alarms_count]
        self._watched = {tag: signal_scale(plant, tag) for tag in (*plant.key_signals, *limited)}
        """With their scales."""

    def _scored(self, prepared: PreparedRun) -> list[str]:
        """The key signals. If the plant states none, what the run's first structure is there to hold."""
        held = () if self.plant.states_key_signals else aims(prepared.switches[0].configuration)
        held = tuple(tag for tag in held if tag in self.plant.signals)  # a plan may bring spares
        return list(dict.fromkeys([*(held or self.plant.key_signals), *self._bounded]))

    def _reported(self, runs: Iterable[PreparedRun]) -> list[str]:
        own = (tag for run in runs for tag in self._scored(run))
        return list(dict.fromkeys([*self.plant.key_signals, *own, *self._also_scored]))

    def run(self, scenarios: Sequence[Scenario], progress: Progress | None = None) -> list[EvaluatedRun]:
        _check_count(len(scenarios))
        return self._run([prepare(each) for each in scenarios], progress)

    def sample(self, scenarios: Sequence[Scenario]) -> list[EvaluatedRun]:
        """Like `run`, but if they are open-ended, one that heads for a limit goes on."""
        runs = self.run(scenarios)
        return self._followed_up(runs, 1) if self._open_ended else runs

    def summary(self, runs: Sequence[EvaluatedRun], name: str) -> Trial:
        """Any runs as one trial, with no word on whether they come to rest."""
        return self._trial(_Outcome(list(runs), min(runs, key=_worst_first))).replace(name=name)

    def judged(self, run: EvaluatedRun) -> EvaluatedRun:
        """Another evaluator's run, by this one's requirements."""
        scores = {key: x for key, x in run.finished.scores.items() if not key.startswith("saturation_")}
        return self._evaluate(replace(run.finished, scores=scores))

    def expect(self, scenarios: Sequence[Scenario]) -> None:
        """Let the next kernels serve these too, so that they need not be compiled again."""
        self._expected = {}
        for layout in (prepare(scenario).layout for scenario in scenarios):
            self._expected[layout.basis] = self._expected.get(layout.basis, layout) | layout

    def _run(
        self, runs: Sequence[PreparedRun], progress: Progress | None = None, *, watch: bool = False
    ) -> list[EvaluatedRun]:
        done, motions = 0, dict[PreparedRun, dict[str, Motion]]()
        creeping, run_ends = dict[PreparedRun, tuple[str, ...]](), dict[PreparedRun, RunEnd]()
        states = frozenset(self._may_creep).intersection(state.tag for state in self.plant.states)

        def runner(prepared_runs: Sequence[PreparedRun], layout: Layout) -> Iterator[tuple[int, Finished]]:
            nonlocal done
            threads = threads_for(len(prepared_runs), self._workers)
            layout |= self._expected.get(layout.basis, layout)
            telling = recorded_for(layout.plant, layout.structures)
            with ONE_AT_A_TIME:  # it may have to trace a user's block
                memory = memory_of(layout.plant, layout.period, layout.structures)
            layout = replace(
                layout,
                states=layout.states | states | telling.intersection(x.tag for x in layout.plant.states),
                memory=memory,
                varied=layout.varied | self._varied,
                recorded=telling.union(layout.recorded or ()),
            )
            layout = self._reusable_layout(layout)
            with closing(run_in_threads(enumerate(prepared_runs), layout, threads)) as ends:
                for place, finished in ends:
                    done += 1
                    if progress:
                        progress(done / len(runs))
                    if watch and finished.columns and finished.outcome == "completed":
                        columns, quiet = finished.columns, _quiet_from(finished)
                        motions[finished.prepared] = {
                            tag: motion(columns[TIME], columns[TRUE.of(tag)], quiet) for tag in self._watched
                        }
                        run_ends[finished.prepared] = {
                            **run_end(_last_switch(finished).configuration, columns, quiet),
                            **last_memory(layout.memory, columns),
                        }
                        with ONE_AT_A_TIME:  # it may have to analyse a plant with new spares
                            found = endless.creeping(finished.prepared, columns, self._may_creep, quiet)
                            creeping[finished.prepared] = tuple(found)
                    yield place, self._without_trajectories(finished)

        valves = [valve.tag for valve in self.plant.inputs] if self._saturation is not None else []
        prepared_runs = [(_finely_recorded if valves else _thinly_recorded)(each) for each in runs]
        recorded = [*valves, *self._watched, *self._may_creep]
        scored = self._reported(runs)
        with letting_others_work():
            finished_runs = run_batch(prepared_runs, recorded=recorded, scored=scored, runner=runner)
        return [
            replace(
                self._evaluate(x),
                motions=motions.get(x.prepared, {}),
                creeping=creeping.get(x.prepared, ()),
                end=run_ends.get(x.prepared, {}),
            )
            for x in finished_runs
        ]

    def trials(
        self, scenarios: Sequence[Scenario], runs: range, progress: Progress | None = None
    ) -> list[Trial]:
        """A trial of each scenario. All of them get the same run numbers, and so the same noise."""
        _check_count(len(scenarios) * len(runs))
        numbered = [self._numbered(x, run) for x in map(prepare, scenarios) for run in runs]
        evaluated = self._run(numbered, progress, watch=True)
        starts = range(0, len(evaluated), len(runs))
        if self._open_ended:
            evaluated = self._followed_up(evaluated, len(runs))
        outcomes = [self._outcome(evaluated[start : start + len(runs)]) for start in starts]
        if self._open_ended:
            self._follow_to_rest(outcomes)
        return [self._trial(each) for each in outcomes]

    def _numbered(self, prepared: PreparedRun, run: int) -> PreparedRun:
        """Only a run that draws something has to be prepared anew."""
        numbered = prepared.numbered(run)
        own = self._drawn(prepared.scenario, run) if self._drawn else numbered.scenario
        if own == numbered.scenario:
            return numbered
        with at_place(f"{own.name}, with the draws of run {run}"):
            return prepare(own)

    def _followed_up(self, runs: list[EvaluatedRun], per_trial: int) -> list[EvaluatedRun]:
        """Each run that may yet reach a limit is made longer, until it gets there or settles."""
        latest = list(runs)
        while longer := dict(_to_lengthen(latest, per_trial)):
            again = self._run_longer([runs[at] for at in longer], list(longer.values()))
            for at, run in zip(longer, again, strict=True):
                latest[at] = run
        return latest

    def _run_longer(self, runs: list[EvaluatedRun], longer: list[Scenario]) -> Iterator[EvaluatedRun]:
        for run, again in zip(runs, self._run([prepare(x) for x in longer], watch=True), strict=True):
            # Bounds on integrals are meant for the first duration, and it has met those.
            first = run.finished.scores
            scores = again.finished.scores | {x: first[x] for x in first if not x.startswith("reaches_")}
            evaluated = self._evaluate(replace(again.finished, scores=scores))
            yield replace(
                evaluated,
                motions=again.motions,
                end=again.end,
                creeping=(run if again.finished.trip else again).creeping,
            )

    def _outcome(self, runs: list[EvaluatedRun]) -> _Outcome:
        """What the runs themselves, and the linear models, say of a trial."""
        found, passing = _Outcome(runs, min(runs, key=_worst_first)), [x for x in runs if not x.problem]
        if found.worst.finished.failure or len(passing) < LEAST_SHARE * len(runs) - 1e-9:
            return found
        found.passing = worst = min(passing, key=_worst_first)
        # A slow instability at one end of a drawn range need not show in that run's margin.
        for run in (
            worst,
            *(passing[at] for at in with_extreme_sizes([x.finished.prepared for x in passing])),
        ):
            if restless := self._instability(run):
                return replace(found, worst=found.worst if found.worst.problem else run, restless=restless)
            if not self._where_it_ends(run):
                pending = still_to_act(
                    run.finished.prepared, _last_switch(run.finished).configuration, run.end
                )
                found.lacks_end, found.pending = True, found.pending or pending
        prepared, configuration = worst.finished.prepared, _last_switch(worst.finished).configuration
        # The end decides, since a loop may have no gain at the start alone, as one on the squared error.
        rest = self._where_it_ends(worst) or with_its_faults(prepared, configuration, worst.end)
        unheld = rest.unheld(prepared) if rest else {}
        found.unheld = tuple(unheld)
        sticks = _has_friction(prepared)  # noise makes such cycles irregular
        cycling = [(x, tag) for x in runs for tag in self._moving(x) if sticks or x.motions[tag].cycles]
        if found.unheld:
            found.caution = ", and ".join(dict.fromkeys(unheld.values()))
        elif 2 * len({id(run) for run, _ in cycling}) > len(runs):
            found.caution = self._movement(*cycling[0])
        elif wide := [(x, tag) for x in runs for tag in self._swinging_widely(x)]:
            found.caution = self._movement(*wide[0])
        return found

    def _swinging_widely(self, run: EvaluatedRun) -> list[str]:
        """The signals that end in wide swings which nothing from outside explains."""
        prepared = run.finished.prepared
        if (
            self.plant.random_signals
            or prepared.layout.series
            or any(x.kind == "noise" for x in prepared.faults)
        ):
            return []
        # Loops pass noise on, so its size at the sensors does not bound the swings that it causes.
        is_noisy = prepared.scenario.noise and any(output.noise for output in self.plant.outputs)
        return [
            tag for tag in self._moving(run, _WIDE_IN_NOISE if is_noisy else _WIDE) if run.motions[tag].swings
        ]

    def _where_it_ends(self, run: EvaluatedRun) -> Rest | None:
        prepared, configuration = run.finished.prepared, _last_switch(run.finished).configuration
        return where_it_ends(prepared, configuration, run.end, partial(self._rests_elsewhere, run))

    def _instability(self, run: EvaluatedRun) -> str:
        prepared, configuration = run.finished.prepared, _last_switch(run.finished).configuration
        usual = with_its_faults(prepared, configuration, run.end)
        if usual and not usual.stability.stable:
            return f"is {instability(usual.stability, self.plant, blocks=configuration.blocks)}"
        end = self._where_it_ends(run)
        if not end and run.heading and not any(x.swings for x in run.motions.values()):
            end = as_capped(prepared, configuration, run.end)
        if end and not end.stability.stable:
            return f"is {instability(end.stability, self.plant, ' where it ends', configuration.blocks)}"
        return ""

    def _moving(self, run: EvaluatedRun, least: float = _STILL) -> list[str]:
        """The signals that end by moving more than is negligible, or than their own noise would explain."""
        noisy = run.finished.prepared.scenario.noise
        noise = {output.tag: output.noise or 0.0 for output in self.plant.outputs if noisy}
        spans = {tag: each.span - 3 * noise.get(tag, 0.0) for tag, each in run.motions.items()}
        return [tag for tag, span in spans.items() if span > least * self._watched[tag]]

    def _rests_elsewhere(self, run: EvaluatedRun, point: Mapping[str, float]) -> bool:
        """Whether the run has found another steady state, as a reactor does that ignites."""
        faulty = {fault.target for fault in run.finished.prepared.faults}
        sound = [tag for tag in run.motions if faulty.isdisjoint(self.plant.sensors_behind[tag])]
        is_far = any(abs(run.motions[tag].last - point[tag]) > self._watched[tag] for tag in sound)
        return is_far and not self._moving(run)

    def _follow_to_rest(self, outcomes: list[_Outcome]) -> None:
        """Where a trial ends in motion, one longer run shows whether that dies away, lasts or grows.

        That run has no noise, which would hide the answer, unless it is to move a level that no loop holds.
        """
        latest = [(each, each.passing) for each in outcomes if each.passing and not each.restless]
        for count in itertools.count():
            going_on = []
            for outcome, run in latest:
                prepared = run.finished.prepared
                moving = [] if self.plant.random_signals else self._moving(run)  # those never let it rest
                has_time = prepared.timing.last_sample < 0.9 * MOST_PERIODS
                astir = {tag for tag, x in run.motions.items() if x.span > _MOTIONLESS * self._watched[tag]}
                drifts = not astir.isdisjoint(outcome.unheld)
                if run.problem and not (run.heading and has_time):
                    outcome.worst, outcome.restless = run, run.problem
                elif has_time and (drifts or run.heading or (moving and count < _MOST_LENGTHENINGS)):
                    going_on.append((outcome, run))
                elif outcome.unheld or (not count and prepared.scenario.noise):
                    continue
                elif growing := [tag for tag in moving if run.motions[tag].grows]:
                    outcome.worst, outcome.restless = run, _RESTLESS + self._movement(run, growing[0])
                else:
                    outcome.caution = self._movement(run, moving[0]) if moving else ""
            if not going_on:
                return
            longer = [_further(run, with_noise=bool(outcome.unheld)) for outcome, run in going_on]
            again = self._run_longer([run for _, run in going_on], longer)
            latest = [(outcome, run) for (outcome, _), run in zip(going_on, again, strict=True)]

    def _movement(self, run: EvaluatedRun, tag: str) -> str:
        moves, finished = run.motions[tag], run.finished
        verb = "swings wider, over" if moves.grows else "cycles over" if moves.cycles else "still moves by"
        span = quantity(moves.span, self.plant.signals[tag].unit, 2)
        text = f"after {quantity(finished.end_time, self.plant.time_unit, 2)}, {tag} {verb} {span}"
        if not moves.grows and _has_friction(finished.prepared):
            text += "; stiction and backlash can cause cycles, which stay bounded"
        return text

    def _reusable_layout(self, layout: Layout) -> Layout:
        """The previous layout if it includes this one. A leaner kernel would not repay its compilation."""
        last = self._last_layout
        if last is None or last.basis != layout.basis or last | layout != last or layout.scored - last.scored:
            self._last_layout = last = layout
        return last

    def _without_trajectories(self, finished: Finished) -> Finished:
        scores = dict(finished.scores)
        for valve in self.plant.inputs if finished.columns and self._saturation is not None else ():
            command = finished.columns[COMMAND.of(valve.tag)]
            low, high = saturating_ends(_last_switch(finished).configuration)[valve.tag]
            at_an_end = (command <= low) | (command >= high)
            scores[f"saturation_{valve.tag}"] = float(at_an_end.mean()) if np.ptp(command) else 0.0
        quiet_from = _quiet_from(finished)
        for number, bound in enumerate(finished.bounds if finished.outcome == "completed" else ()):
            if bound.trips or self._alarms_count:
                room = finished.columns[TRUE.of(bound.signal)] - bound.limit
                room *= -1 if bound.side == "high" else 1
                scores[f"reaches_{number}"] = time_to_reach(finished.columns[TIME], room, quiet_from)
        return replace(finished, columns={}, scores=scores)

    def _evaluate(self, finished: Finished) -> EvaluatedRun:
        timing, point = finished.prepared.timing, finished.prepared.start.point
        completed_share = finished.end_time / timing.time(timing.last_sample)
        if finished.failure:
            return EvaluatedRun(finished, f"{UNCOMPUTED}: {finished.failure}", 0.0, None, "", math.inf)

        def left(bound: Bound) -> float:
            return bound.margin / (abs(bound.limit - point[bound.signal]) or 1.0)

        bounds = [bound for bound in finished.bounds if bound.trips or self._alarms_count]
        nearest = min(bounds, key=left, default=None)
        errors = [
            finished.scores[f"iae_{tag}"] / signal_scale(finished.prepared.plant, tag)
            for tag in self._scored(finished.prepared)
        ]
        problem = next(self._problems(finished), "")
        times = [finished.scores.get(f"reaches_{number}", math.inf) for number in range(len(finished.bounds))]
        soonest = min(times, default=math.inf)
        heading = None if problem or soonest == math.inf else (soonest, finished.bounds[times.index(soonest)])
        return EvaluatedRun(
            finished,
            _on_its_way(self.plant, *heading) if heading and self._open_ended else problem,
            completed_share,
            None if nearest is None else left(nearest),
            "" if nearest is None else approach(self.plant, nearest),
            fmean(errors) / (finished.end_time or 1.0),
            heading,
            bound=nearest,
        )

    def _problems(self, finished: Finished) -> Iterator[str]:
        events, unit = finished.events, self.plant.time_unit
        for event in events[::-1] if finished.trip else events:
            if event.kind == "trip" or (event.kind == "alarm" and self._alarms_count):
                before = [each for each in events if each.time <= event.time]
                causes = dict.fromkeys(each.target for each in before if each.kind == "disturbance")
                causes |= {SETPOINT.of(each.target): None for each in before if each.kind == "setpoint"}
                after = f", after {' and '.join(causes)}" if causes else ""
                verb = "trips" if event.kind == "trip" else "raises an alarm"
                yield f"{verb} at {quantity(event.time, unit, _TIME_DIGITS)}{after}, on {event.text}"
        latest = {event.target: event for event in events if event.kind in ("interlock", "reset")}
        for event in latest.values():
            if event.kind == "interlock" and self._interlocks_count:
                when = quantity(event.time, unit, _TIME_DIGITS)
                yield f"ends with an interlock tripped: at {when}, {event.text}"
        for bound in finished.bounds:
            if bound.trips and bound.margin < self._margins.get(bound.signal, 0.0):
                yield f"{approach(self.plant, bound)}, and the margin must be {self._margins[bound.signal]:g}"
        for key, most in self._upper_bounds.items():
            if math.isnan(finished.scores[key]):
                yield f"{key} is undefined, since its divisor is zero throughout"
            elif finished.scores[key] > most:
                yield f"{key.replace('iae_', 'the IAE of ')} is {finished.scores[key]:.4g}, above {most:g}"
        for key, value in finished.scores.items():
            if key.startswith("saturation_") and value > (self._saturation or 0.0):
                yield f"{key.removeprefix('saturation_')} is saturated for {value:.0%} of the time"

    def _cautions(self, outcome: _Outcome) -> Iterator[str]:
        """What to be wary of if the trial passes."""
        runs, unit = outcome.runs, self.plant.time_unit
        headings = sorted((run.heading for run in runs if run.heading), key=lambda heading: heading[0])
        caution = outcome.caution and _RESTLESS + outcome.caution
        if 2 * len(headings) > len(runs):
            caution = _on_its_way(self.plant, *headings[0])
        shortest = min((run.finished for run in runs), key=lambda finished: finished.end_time)
        creeping = [tag for run in runs for tag in run.creeping]
        # The movement of an output is the plainer news, unless ageing or a drift is behind it.
        creeping = [tag for tag in creeping if not caution or tag in ageing(self.plant)]
        if causes := endless.endless_causes(shortest.prepared, creeping):
            followed = f"{causes}, and it was followed for {quantity(shortest.end_time, unit, _TIME_DIGITS)}"
            caution = f"{caution}; {followed}" if caution else _RESTLESS + followed
        if caution:
            yield caution
        if outcome.pending and not any(x.swings for run in runs for x in run.motions.values()):
            yield f"{_ENDS_EARLY}{outcome.pending}, so its stability was not checked"
        if outcome.lacks_end:
            yield _RUNS_ALONE
        if acts := max(([x for x in run.finished.events if x.kind == "interlock"] for run in runs), key=len):
            count = f"{len(acts):,} times in one run, first" if len(acts) > 1 else "once,"
            yield f"{_INTERLOCKS}{count} at {quantity(acts[0].time, unit, _TIME_DIGITS)}: {acts[0].text}"

    def _trial(self, outcome: _Outcome) -> Trial:
        runs, worst = outcome.runs, outcome.worst
        prepared, problem = worst.finished.prepared, worst.problem or outcome.restless
        computed = [run for run in runs if not run.finished.failure]
        if 0 < len(computed) < len(runs):
            problem = f"{UNCOMPUTED} in {len(runs) - len(computed)} of its runs: {worst.finished.failure}"
            if other := min(computed, key=_worst_first).problem:
                problem += f". In another run: {other}"
        elif worst.finished.trip and (causes := endless.endless_causes(prepared, worst.creeping)):
            problem += f", while {causes}"
        passed = 0 if outcome.restless else sum(not run.problem for run in runs)
        whole = [run.finished.scores for run in runs if run.finished.outcome == "completed"]
        remarks = [worst.nearest, *(f"it {text}" for text in self._cautions(outcome) if not problem)]
        return Trial(
            name=prepared.scenario.name,
            runs=len(runs),
            passed=passed,
            problem=problem,
            margin=least_margin([*runs, worst]),
            nearest="; ".join(filter(None, remarks)),
            structure=_last_switch(worst.finished).name,
            iae={
                tag: fmean(scores[f"iae_{tag}"] for scores in whole)
                for tag in self._reported([prepared])
                if whole
            },
            totals={total.name: fmean(x[total.name] for x in whole) for total in self.plant.totals if whole},
            replay=_with_only_what_it_uses(prepared),
        )


def _check_count(runs: int) -> None:
    if runs > MAX_RUNS:
        raise InputError(f"that is {runs:,} runs, and the limit is {MAX_RUNS:,}; use fewer seeds")


def approach(plant: Plant, bound: Bound) -> str:
    unit = plant.signals[bound.signal].unit
    distance = f"comes within {quantity(bound.margin, unit, 2)} of" if bound.margin >= 0 else "passes"
    return f"{bound.description} ({bound.signal}) {distance} its limit, {quantity(bound.limit, unit)}"


def _on_its_way(plant: Plant, time: float, bound: Bound) -> str:
    limit = quantity(bound.limit, plant.signals[bound.signal].unit)
    return (
        f"{_ENDS_EARLY}{bound.signal} is still heading for its limit, {limit}, "
        f"and would reach it at about {quantity(time, plant.time_unit, 2)}"
    )


def nearest_approach(trial: Trial) -> str:
    return _CAUTION.split(trial.nearest)[0]


def unsettled(trials: Iterable[Trial]) -> list[str]:
    """A warning for each trial that passes, but does not end at rest or needs an interlock."""
    cautions = ((trial.name, text) for trial in trials for text in _CAUTION.split(trial.nearest)[1:])
    return [f"{name} {text}" for name, text in cautions if text != _RUNS_ALONE]


def rests_on_its_runs(trial: Trial) -> bool:
    """Whether it passes with no test of its stability where it ends."""
    return _RUNS_ALONE in trial.nearest


def _quiet_from(finished: Finished) -> float:
    return max((event.time for event in finished.events if event.kind in _UPSETS), default=0.0)


def _has_friction(prepared: PreparedRun) -> bool:
    return any(fault.kind in ("stiction", "stick_slip", "backlash") for fault in prepared.faults)


def _last_switch(finished: Finished) -> PreparedSwitch:
    switched = [event.target for event in finished.events if event.kind == "switch"]
    return next(each for each in finished.prepared.switches if not switched or each.name == switched[-1])


def _further(run: EvaluatedRun, *, with_noise: bool) -> Scenario:
    scenario, timing = run.finished.prepared.scenario, run.finished.prepared.timing
    duration = timing.time(min(_LONGER * timing.last_sample, MOST_PERIODS))
    update: dict[str, object] = {"duration": float(f"{duration:.2g}")}
    if not with_noise:
        faults = tuple(x.replace(value=0) if x.kind == "noise" else x for x in scenario.faults)
        update |= {"noise": False, "faults": faults}
    return scenario.model_copy(update=update)


def _to_lengthen(runs: Sequence[EvaluatedRun], per_trial: int) -> Iterator[tuple[int, Scenario]]:
    """The places of the runs that may yet reach a limit, with scenarios that go well past that time."""
    for start in range(0, len(runs), per_trial):
        trial = runs[start : start + per_trial]
        # Noise hides in some runs the trend that it shows in others, so all get as long as one that failed.
        failed = [x.finished.prepared.timing for x in trial if x.problem and not x.heading]
        for at, run in enumerate(trial, start):
            prepared, timing = run.finished.prepared, run.finished.prepared.timing
            if (run.problem and not run.heading) or timing.last_sample >= 0.9 * MOST_PERIODS:
                continue
            wanted = [x.time(x.last_sample) for x in failed if 0.9 * x.last_sample > timing.last_sample]
            if run.heading:
                wanted.append(2 * run.heading[0])
            if endless.can_fail(prepared):
                if endless.drifts(prepared) or not ageing(prepared.plant).keys().isdisjoint(run.creeping):
                    wanted.append(math.inf)
                elif run.creeping and not run.heading:  # it may be no more than a long tail
                    wanted.append(2 * _LONGER * timing.time(timing.last_sample))
            if wanted:
                duration = min(max(wanted), MOST_PERIODS * timing.period)
                yield at, prepared.scenario.model_copy(update={"duration": float(f"{duration:.2g}")})


def difference_from(trial: Trial, again: Finished) -> str:
    """How a trial's worst run, simulated again, differs from what the trial says of it."""
    plant, trip = again.prepared.plant, re.match(r"trips at \S+ \w+", trial.problem)
    outcome = "failed" if uncomputed([trial]) else "completed"
    stored = trip[0] if trip else how_it_ends(outcome, math.nan, plant.time_unit)
    now = how_it_ends(again.outcome, again.end_time, plant.time_unit, _TIME_DIGITS)
    if found := difference(Ending(stored), Ending(now)):
        return found
    nearest = nearest_approach(trial)
    if nearest and nearest not in [approach(plant, bound) for bound in again.bounds]:
        return f"it no longer holds that {nearest}"
    return ""


def _finely_recorded(prepared: PreparedRun) -> PreparedRun:
    """The run with records close enough together to measure saturation from them."""
    enough = scoring_periods(prepared.plant, prepared.timing.period)
    affordable = math.ceil(prepared.timing.last_sample / MAX_RECORDS)
    return replace(prepared, record_periods=min(prepared.record_periods, max(enough, affordable)))


def _thinly_recorded(prepared: PreparedRun) -> PreparedRun:
    """The run with just enough records to show its trend. They must fall on its scoring instants."""
    spacing = scoring_periods(prepared.plant, prepared.timing.period)
    if prepared.record_periods % spacing:
        return prepared
    wanted = prepared.timing.last_sample // (ENOUGH_RECORDS if spacing == 1 else _LIBRARY_RECORDS)
    return replace(prepared, record_periods=spacing * max(1, wanted // spacing))


def _worst_first(run: EvaluatedRun) -> tuple[bool, bool, float, float, float]:
    """A sort key. A run that could not be computed comes first, so that no trip hides its cause."""
    margin = math.inf if run.margin is None else run.margin
    return not run.finished.failure, not run.problem, run.completed_share, margin, -run.error


def uncomputed(trials: Iterable[Trial]) -> list[Trial]:
    """The trials that have a run whose numerics failed."""
    return [trial for trial in trials if trial.problem.startswith(UNCOMPUTED)]


def share(amount: float | str) -> float:
    """A number from 0 to 1, which may be written as a percentage."""
    value = parse_amount(amount, 1.0)
    if not 0 <= value <= 1:
        raise InputError(f'a share is from 0 to 1, not {value:g}; write a percentage as "{value:g} %"')
    return value


def _with_only_what_it_uses(prepared: PreparedRun) -> Scenario:
    """The scenario without the structures that it can never reach."""
    scenario = prepared.scenario
    by_name = {name.casefold(): name for name in scenario.structures}
    used, pending = set(), [switch.name for switch in prepared.switches]
    while pending:
        name = by_name.get(pending.pop().strip().casefold())
        if name is not None and name not in used:
            used.add(name)
            pending.append(scenario.structures[name].base or "")
    structures = {name: each for name, each in scenario.structures.items() if name in used}
    return scenario.replace(structures=structures, run=scenario.run)
