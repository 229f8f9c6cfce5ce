"""Turns a campaign into the scenarios of one structure, with the plant's defaults filled in."""

import itertools
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bumpless.commissioning.campaign import (
    Campaign,
    FaultCase,
    Requirements,
    Situation,
    usual_campaign,
    with_files_read,
)
from bumpless.commissioning.drawn.filling import CampaignDraws, at_medians, with_its_range
from bumpless.commissioning.generic_trials import AT_REST, dead_time, generic_situations, settling_time
from bumpless.commissioning.settling.unfinished import unfinished_changes
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.library import resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.dynamics.closed_loop import AnyStructure
from bumpless.design.dynamics.exact_gains import plant_gains
from bumpless.design.measures.gains import Gains, Pairs
from bumpless.design.synthesis.tuning import tune
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import BumplessError, InputError, at_place, choose
from bumpless.model.resting.ageing import ageing
from bumpless.model.signals import Output
from bumpless.model.units import parse_time
from bumpless.reconfig.faults import Fault
from bumpless.reconfig.shared_targets import (
    aims,
    controlled_outputs,
    misleading_scores,
    operated,
    sharing_target,
)
from bumpless.reconfig.spares import joined, with_spares
from bumpless.results.wording import quantity
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import PreparedRun, prepare

MAX_FAULT_CASES = 2000
_FEW_SEEDS = 20  # with fewer, a tenth of a range goes untried in over one trial in eight
_SETTINGS = (
    "plant",
    "seed",
    "noise",
    "mode",
    "period",
    "diagnosers",
    "spares",
    "start",
    "structures",
)


@dataclass(frozen=True)
class FaultTrials:
    """One fault case, and its scenarios without any rule."""

    name: str
    parts: tuple[str, ...]
    scenarios: tuple[Scenario, ...]


def with_defaults(campaign: Campaign) -> Campaign:
    """The campaign with its files read, and what it leaves open taken from the plant's `campaign.toml`."""
    campaign, plant = with_files_read(campaign), load_plant(campaign.plant)
    if (usual := usual_campaign(plant)) is None:
        return campaign
    spares = {"spares": joined(campaign.spares, usual.spares)} if usual.spares else {}
    missing = [key for key in usual.model_fields_set if getattr(campaign, key) is None]
    if campaign.diagnosis_delay is not None:  # the user has said how fast a switch can be
        missing = [key for key in missing if key != "fastest_switch"]
    return campaign.replace(**{key: getattr(usual, key) for key in missing} | spares)


class TrialSet:
    """One structure's scenarios, with and without faults, all checked. Apply `with_defaults` first.

    They hold the medians of the campaign's draws, and `drawn` gives the scenario of one run.
    """

    def __init__(self, campaign: Campaign, structure: str) -> None:
        self.campaign, self.plant = campaign, with_spares(load_plant(campaign.plant), campaign.spares)
        self.requirements = campaign.requirements or Requirements()
        self.fault_requirements = campaign.fault_requirements or Requirements()
        self._draws = CampaignDraws(
            campaign.seed, self.plant.time_unit, campaign.parameters, campaign.diagnosis_delay
        )
        self._settings = {key: getattr(campaign, key) for key in _SETTINGS} | {"structure": structure}
        self._settings |= self._draws.settings
        self.at_rest = probe = prepare(Scenario(duration=self._any_duration(), **self._settings))
        """A run in which nothing happens, with the campaign's mode, period and parameters."""
        self._draws.extreme_runs(probe.scenario, "parameters", "diagnosis_delay")
        self.name, self.period = probe.switches[0].name, probe.timing.period
        self.configuration: Configuration = probe.switches[0].configuration
        self._settings["structure"] = self.name
        stabilising = resolve_structure(self.plant, STABILISING)
        self.stabilising = {block.output for block in stabilising}
        self.stabilising_pairs = {(x.cv, x.mv) for x in stabilising if isinstance(x, Loop)}
        self.skipped: list[str] = []
        """The scenarios that move a set point which this structure does not have."""
        self.misleading: dict[str, str] = {}
        """By each moved set point that some IAE does not follow, a warning."""
        self.notes: dict[str, None] = {}
        """Warnings of what the trials may leave unseen, in order."""
        with at_place("product"):
            self.product = self._product()
            """The tags of the outputs that say whether the product is on specification."""
        with at_place("scenarios"):
            self.scenarios = self._scenarios("scenarios")
        with at_place("fault_scenarios"):
            self._fault_scenarios = self._scenarios("fault_scenarios")
        self.faults = self._fault_trials()

    @property
    def loops(self) -> list[Loop]:
        """Its loops beyond the stabilising ones."""
        blocks = self.configuration.blocks
        return [block for block in blocks if isinstance(block, Loop) and block.output not in self.stabilising]

    @property
    def hardware(self) -> list[str]:
        """The valves that it moves, and then the sensors that it reads, each with all the spares."""
        blocks = self.configuration.blocks
        used = {name for block in blocks for name in (block.output, *block.inputs)}
        parts = (*self.plant.inputs, *self.plant.outputs)
        return [part.tag for part in parts if part.tag in used or part.spare_of]

    def drawn(self, scenario: Scenario, run: int) -> Scenario:
        """One run of a scenario of this set, or of a changed copy, with that run's draws filled in."""
        return self._draws.of_run(scenario, run)

    def sampling_warnings(self) -> list[str]:
        """One, if the campaign's `seeds` are too few for its draws."""
        seeds, scenarios = (
            self.campaign.seeds,
            itertools.chain(self.scenarios, *(x.scenarios for x in self.faults)),
        )
        if seeds >= _FEW_SEEDS or not any(map(self._draws.any_in, scenarios)):
            return []
        return [f"with seeds = {seeds} the draws are hardly sampled; raise it to {_FEW_SEEDS} or more"]

    def gains(self, structure: AnyStructure = STABILISING, **signals: Any) -> Gains | None:
        """`design.plant_gains` in the campaign's mode and with its parameters; None if there are none."""
        conditions = {key: self._settings[key] for key in ("mode", "parameters")}
        try:
            with warnings.catch_warnings(action="ignore"):  # they only propose, and simulation decides
                return plant_gains(self.plant, structure, **conditions, **signals)
        except BumplessError:
            return None

    def simc_tuned(self, pairs: Pairs, base: AnyStructure) -> Structure:
        """`design.tune` under the campaign's conditions."""
        conditions = {key: self._settings[key] for key in ("mode", "structures", "parameters")}
        with warnings.catch_warnings(action="ignore"):
            return tune(self.plant, pairs, base, period=self.period, **conditions)

    def _product(self) -> tuple[str, ...]:
        plant = self.plant
        if self.campaign.product is not None:
            return tuple(dict.fromkeys(plant.find(name, Output).tag for name in self.campaign.product))
        controlled = [
            tag for tag in controlled_outputs(self.configuration) if tag in aims(self.configuration)
        ]
        free = set(plant.key_signals) - {limit.signal for limit in plant.limits if limit.trips}
        return tuple(tag for tag in controlled if tag in free) or tuple(controlled)

    def _any_duration(self) -> float:
        return 1000 * parse_time(self.campaign.period or self.plant.defaults.period, self.plant.time_unit)

    def _scenarios(self, key: str) -> list[Scenario]:
        given, for_faults = getattr(self.campaign, key), key == "fault_scenarios"
        situations = self._generic_situations(with_setpoints=not for_faults) if given is None else given
        targets = set(operated(self.configuration.blocks))
        scenarios = []
        for number, situation in enumerate(situations, start=1):
            assert isinstance(situation, Situation)  # names were read by `with_defaults`
            with at_place(situation.name):
                stated = self._draws.situation(dict(situation), f"{key}.{number}", for_faults=for_faults)
                moved = filter(None, (self._tag(change.signal) for change in stated["setpoints"]))
                alike = (sharing_target([self.configuration], tag) for tag in moved)
                if any(targets.isdisjoint(tags) for tags in alike):
                    self.skipped.append(situation.name)
                    continue
                scenarios.append(Scenario(**stated, **self._settings))
                self._note_late_arrivals(prepared := prepare(scenarios[-1]))
                for run in self._draws.extreme_runs(scenarios[-1], "disturbances", "setpoints", "initial"):
                    self._note_late_arrivals(run)
                for change in prepared.changes:
                    if change.kind == "setpoint" and (
                        text := misleading_scores(self.configuration, change.signal)
                    ):
                        self.misleading[change.signal] = text
        return scenarios

    def _tag(self, name: str) -> str | None:
        """An output's tag; None for anything else, which `prepare` then judges."""
        try:
            return self.plant.find(name.casefold().removesuffix(SETPOINT), Output).tag
        except InputError:
            return None

    def _generic_situations(self, with_setpoints: bool) -> list[Situation]:
        duration, loops = self._settling_time, self.loops if with_setpoints else []
        at = duration / (10 if with_setpoints else 4)
        situations, notes = generic_situations(self.at_rest, loops, duration, at)
        self.notes |= dict.fromkeys(notes)
        if with_setpoints and not any(each.setpoints for each in situations):
            self.notes["no default trial moves a set point of this structure"] = None
        if with_setpoints and ageing(self.plant) and situations[0].name != AT_REST:
            situations.insert(0, Situation(name=AT_REST, duration=duration))  # what ageing does alone
        return situations

    @cached_property
    def _settling_time(self) -> float:
        campaign = self.campaign
        names = (self.name, *campaign.candidates, *(rule.to for rule in campaign.reconfigure))
        return settling_time(
            self.at_rest, (resolve_structure(self.plant, x, campaign.structures) for x in names)
        )

    def _note_late_arrivals(self, prepared: PreparedRun) -> None:
        """If the run ends amid a change, or before its last one can have passed the longest dead time."""
        self.notes |= dict.fromkeys(unfinished_changes(prepared))
        timing, wait = prepared.timing, dead_time(prepared, prepared.blocks, in_series=False)
        starts = [change.start for change in prepared.changes] + [fault.start for fault in prepared.faults]
        starts = [start for start in starts if start <= timing.last_sample]
        if wait and starts and timing.time(timing.last_sample - max(starts)) <= wait:
            self.notes[
                f"{prepared.scenario.name} ends before its last change has passed a dead time of "
                f"{quantity(wait, timing.unit)}; lengthen it"
            ] = None

    def _fault_trials(self) -> list[FaultTrials]:
        cases = self._fault_cases()
        if self.campaign.pairs:
            if len(cases) * (len(cases) + 1) // 2 > MAX_FAULT_CASES:
                raise InputError(
                    f"pairs of {len(cases)} faults exceed {MAX_FAULT_CASES} cases; list fewer faults"
                )
            cases += [
                (f"{a} + {b}", (*a_faults, *b_faults), tuple(name for name in a_names if name in b_names))
                for (a, a_faults, a_names), (b, b_faults, b_names) in itertools.combinations(cases, 2)
                if not {fault.target for fault in a_faults} & {fault.target for fault in b_faults}
            ]
        if cases and not self._fault_scenarios:
            raise InputError(
                f"no fault scenario fits {self.name}; add one to fault_scenarios, or set faults = []"
            )
        return [
            FaultTrials(
                name,
                tuple(fault.target for fault in faults),
                tuple(each.replace(faults=faults) for each in self._fault_scenarios if each.name in names),
            )
            for name, faults, names in cases
            if names
        ]

    def _faults_of(self, case: FaultCase, place: str, default_time: Any) -> tuple[Fault, ...]:
        values = self._draws.read_all(
            {key: getattr(case, key) for key in ("value", "offset", "jump", "at")}, place
        )
        values |= {"kind": case.kind, "at": default_time if case.at is None else values["at"]}
        return tuple(at_medians(Fault, values | {"target": target}) for target in case.target)

    def _fault_cases(self) -> list[tuple[str, tuple[Fault, ...], tuple[str, ...]]]:
        """Each case's name, its faults with their targets' tags, and the names of its scenarios."""
        campaign, scenarios = self.campaign, {each.name: each for each in self._fault_scenarios}
        durations = [parse_time(each.duration, self.plant.time_unit) for each in scenarios.values()]
        at = min(durations, default=0.0) / 10 if campaign.fault_at is None else campaign.fault_at
        at = self._draws.read(at, "fault_at")
        stated: list[tuple[str, tuple[Fault, ...], tuple[str, ...]]] = []
        for number, case in enumerate(campaign.faults or (), start=1):
            with at_place(f"faults #{number}"):
                names = tuple(choose("fault scenario", name, scenarios) for name in case.scenarios)
                stated.append(
                    (case.name, self._faults_of(case, f"faults.{number}", at), names or tuple(scenarios))
                )
        for tag in self.hardware if campaign.faults is None else ():
            kind = "sensor_loss" if isinstance(self.plant.signals[tag], Output) else "stuck"
            stated.append(
                ("", (at_medians(Fault, {"kind": kind, "target": tag, "at": at}),), tuple(scenarios))
            )

        cases: list[tuple[str, tuple[Fault, ...], tuple[str, ...]]] = []
        for name, faults, names in stated:
            for scenario in names:
                with at_place(f"the fault {name or faults[0].target} in {scenario}"):
                    faulty = scenarios[scenario].replace(faults=faults)
                    runs = [prepare(faulty), *self._draws.extreme_runs(faulty, "faults")]
                for run in runs:
                    self._note_late_arrivals(run)
                prepared = runs[0].faults
            if names:
                tagged = tuple(f.replace(target=p.target) for f, p in zip(faults, prepared, strict=True))
                name = name or " + ".join(
                    with_its_range(fault, [run.faults[n] for run in runs]) for n, fault in enumerate(faults)
                )
                if any(name == taken for taken, _, _ in cases):
                    raise InputError(f'two faults are called "{name}"; give each its own name')
            cases.append((name, tagged if names else faults, names))
        return cases
