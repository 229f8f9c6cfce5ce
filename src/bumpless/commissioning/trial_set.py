"""Turns a campaign into the scenarios of one structure, with the plant's defaults filled in."""

import itertools
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

from bumpless.commissioning.campaign import Campaign, Requirements, Situation, usual_campaign, with_files_read
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.library import resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.dynamics.closed_loop import AnyStructure, steady_state
from bumpless.design.dynamics.exact_gains import plant_gains
from bumpless.design.dynamics.linear import model_at
from bumpless.design.measures.gains import Gains, Pairs
from bumpless.design.synthesis.tuning import tune
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.errors import BumplessError, InputError, SimulationError, at_place, choose
from bumpless.model.plant import Plant
from bumpless.model.signals import Output
from bumpless.model.units import parse_time
from bumpless.reconfig.faults import Fault
from bumpless.reconfig.shared_targets import misleading_scores, operated, sharing_target
from bumpless.reconfig.spares import joined, with_spares
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.changes import Disturbance, SetPoint
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import prepare

MAX_FAULT_CASES = 2000
_SETTINGS = (
    "plant",
    "seed",
    "noise",
    "mode",
    "period",
    "diagnosis_delay",
    "parameters",
    "spares",
    "start",
    "structures",
)
_SETTLING_TIMES = 8  # slowest time constants in a generic scenario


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
    return campaign.replace(**{key: getattr(usual, key) for key in missing} | spares)


class TrialSet:
    """One structure's scenarios, with and without faults, all checked. Apply `with_defaults` first."""

    def __init__(self, campaign: Campaign, structure: str) -> None:
        self.campaign, self.plant = campaign, with_spares(load_plant(campaign.plant), campaign.spares)
        self.requirements = campaign.requirements or Requirements()
        self.fault_requirements = campaign.fault_requirements or Requirements()
        self._settings = {key: getattr(campaign, key) for key in _SETTINGS} | {"structure": structure}
        self.at_rest = probe = prepare(Scenario(duration=self._any_duration(), **self._settings))
        """A run in which nothing happens, with the campaign's mode, period and parameters."""
        self.name, self.period = probe.switches[0].name, probe.timing.period
        self.configuration: Configuration = probe.switches[0].configuration
        self._settings["structure"] = self.name
        self.stabilising = {block.output for block in resolve_structure(self.plant, STABILISING)}
        self.skipped: list[str] = []
        """The scenarios that move a set point which this structure does not have."""
        self.misleading: dict[str, str] = {}
        """By each moved set point that some IAE does not follow, a warning."""
        with at_place("scenarios"):
            self.scenarios = self._scenarios(campaign.scenarios, with_setpoints=True)
        with at_place("fault_scenarios"):
            self._fault_scenarios = self._scenarios(campaign.fault_scenarios, with_setpoints=False)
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

    def gains(self, structure: AnyStructure = STABILISING, **signals: Any) -> Gains | None:
        """`design.plant_gains` in the campaign's mode and with its parameters; None if there are none."""
        campaign = self.campaign
        try:
            with warnings.catch_warnings(action="ignore"):  # they only propose, and simulation decides
                return plant_gains(
                    self.plant, structure, mode=campaign.mode, parameters=campaign.parameters, **signals
                )
        except BumplessError:
            return None

    def simc_tuned(self, pairs: Pairs, base: AnyStructure) -> Structure:
        """`design.tune` under the campaign's conditions."""
        conditions = {key: getattr(self.campaign, key) for key in ("mode", "structures", "parameters")}
        with warnings.catch_warnings(action="ignore"):
            return tune(self.plant, pairs, base, period=self.period, **conditions)

    def _any_duration(self) -> float:
        return 1000 * parse_time(self.campaign.period or self.plant.defaults.period, self.plant.time_unit)

    def _scenarios(
        self, given: tuple[str | Situation, ...] | None, *, with_setpoints: bool
    ) -> list[Scenario]:
        situations = self._generic_situations(with_setpoints) if given is None else given
        targets = set(operated(self.configuration.blocks))
        scenarios = []
        for situation in situations:
            assert isinstance(situation, Situation)  # names were read by `with_defaults`
            with at_place(situation.name):
                moved = filter(None, (self._tag(change.signal) for change in situation.setpoints))
                alike = (sharing_target([self.configuration], tag) for tag in moved)
                if any(targets.isdisjoint(tags) for tags in alike):
                    self.skipped.append(situation.name)
                    continue
                scenarios.append(Scenario(**dict(situation), **self._settings))
                for change in prepare(scenarios[-1]).changes:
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
        """If the plant has no scenarios of its own: a step of one scale in each load and set point."""
        duration = self._settling_time()
        at, situations = duration / 10 if with_setpoints else duration / 4, []
        for load in self.plant.disturbances:
            value = load.switched_on
            if value is None:
                value = min(load.nominal + signal_scale(self.plant, load.tag), load.high)
            step = Disturbance(name=load.tag, at=at, value=value)
            situations.append(Situation(name=load.tag, duration=duration, disturbances=[step]))
        for loop in self.loops if with_setpoints else ():
            if loop.cv in self.plant.signals and any(
                TARGET.of(loop.cv) in b.inputs for b in self.configuration.blocks
            ):
                change = SetPoint(signal=loop.cv, at=at, change=signal_scale(self.plant, loop.cv))
                situations.append(Situation(name=SETPOINT.of(loop.cv), duration=duration, setpoints=[change]))
        return situations or [Situation(name="at rest", duration=duration)]

    def _settling_time(self) -> float:
        """The plant's settling time under its stabilising loops alone, the same for every candidate."""
        campaign = self.campaign
        rest = partial(steady_state, self.plant, STABILISING, campaign.mode, campaign.period)
        try:
            steady = rest(parameters=campaign.parameters)
        except SimulationError:  # it may need a candidate's loops to come to rest
            with warnings.catch_warnings(action="ignore"):
                steady = rest(trim=True)
        rates = abs(model_at(steady).eigenvalues.real)
        slowest = 1 / rates[rates > 0].min(initial=0.01 / self.period)
        return float(f"{min(_SETTLING_TIMES * slowest, 1e6 * self.period):.2g}")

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

    def _fault_cases(self) -> list[tuple[str, tuple[Fault, ...], tuple[str, ...]]]:
        """Each case's name, its faults with their targets' tags, and the names of its scenarios."""
        campaign, scenarios = self.campaign, {each.name: each for each in self._fault_scenarios}
        durations = [parse_time(each.duration, self.plant.time_unit) for each in scenarios.values()]
        at = min(durations, default=0.0) / 10 if campaign.fault_at is None else campaign.fault_at
        stated: list[tuple[str, tuple[Fault, ...], tuple[str, ...]]] = []
        for number, case in enumerate(campaign.faults or (), start=1):
            with at_place(f"faults #{number}"):
                names = tuple(choose("fault scenario", name, scenarios) for name in case.scenarios)
                stated.append((case.name, case._faults(at), names or tuple(scenarios)))
        for tag in self.hardware if campaign.faults is None else ():
            kind = "sensor_loss" if isinstance(self.plant.signals[tag], Output) else "stuck"
            stated.append(("", (Fault(kind=kind, target=tag, at=at),), tuple(scenarios)))

        cases: list[tuple[str, tuple[Fault, ...], tuple[str, ...]]] = []
        for name, faults, names in stated:
            for scenario in names:
                with at_place(f"the fault {name or faults[0].target} in {scenario}"):
                    prepared = prepare(scenarios[scenario].replace(faults=faults)).faults
            if names:
                tagged = tuple(f.replace(target=p.target) for f, p in zip(faults, prepared, strict=True))
                name = name or " + ".join(each.describe() for each in prepared)
                if any(name == taken for taken, _, _ in cases):
                    raise InputError(f'two faults are called "{name}"; give each its own name')
            cases.append((name, tagged if names else faults, names))
        return cases


def signal_scale(plant: Plant, tag: str) -> float:
    """The plant's scale for a signal, or else a tenth of its nominal value."""
    return plant.signals[tag].scale or abs(plant.operating_point()[tag]) / 10 or 1.0
