"""Runs the scenarios of the faults on one set of parts, with or without a remedy."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

from bumpless.commissioning.campaign import Requirements
from bumpless.commissioning.evaluation import EvaluatedRun, Evaluator
from bumpless.commissioning.generic_trials import MOST_PERIODS, signal_scale
from bumpless.commissioning.hardening.envelope import Variations, longest
from bumpless.commissioning.hardening.remnant import in_control, inventories
from bumpless.commissioning.records import Trial, Upset
from bumpless.commissioning.stability import with_its_faults
from bumpless.commissioning.trial_set import FaultTrials, TrialSet
from bumpless.commissioning.tuning import FRESH_RUNS
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.observer import Observer
from bumpless.controllers.structure import Structure
from bumpless.model.signals import Output
from bumpless.model.units import parse_time
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import Spare, joined
from bumpless.scenarios.scenario import Definitions, Scenario
from bumpless.simulation.preparation import PreparedRun, prepare

_SETTLING_TIMES, _MOST_LENGTHENING = 6, 30
_RUNS_IN_A_BLOCK, _HEALTHY_RUNS, _BATCH = 10_000, 4, 48


@dataclass(frozen=True)
class Remedy:
    """A structure to switch to, and the spares that it needs. Without a structure the plant is left alone."""

    structure: Structure | None = None
    spares: tuple[Spare, ...] = ()

    @property
    def observers(self) -> list[Observer]:
        return [x for x in self.structure.blocks if isinstance(x, Observer)] if self.structure else []


AS_IT_IS = Remedy()


@dataclass(frozen=True, eq=False)
class Check:
    """One run that a remedy is put through."""

    scenario: Scenario
    is_named: bool = False
    """Whether the campaign's requirements apply, and it counts for the product."""
    is_optional: bool = False
    case: FaultTrials | None = None


def evaluator_for(trial_set: TrialSet, workers: int | None, *, only_trips: bool) -> Evaluator:
    """Bounds on integrals and margins are meant for the named scenarios, so other runs need only not trip."""
    stated = trial_set.fault_requirements
    lenient = Requirements(no_alarm=stated.no_alarm, allow_interlocks=stated.allow_interlocks)
    controlled = in_control(trial_set.configuration, (), ())
    lost = {
        x for case in trial_set.faults for x in case.parts if isinstance(trial_set.plant.signals[x], Output)
    }
    return Evaluator(
        trial_set.plant,
        lenient if only_trips else stated,
        workers,
        open_ended=trial_set.campaign.fault_scenarios is None,
        drawn=trial_set.drawn,
        scored=[*trial_set.product, *(tag for tag in controlled if tag in lost)],
        varied=[load.tag for load in trial_set.plant.disturbances],
    )


class Bench:
    """`others` are the plan's rules that may fire too."""

    def __init__(
        self,
        trial_set: TrialSet,
        cases: Sequence[FaultTrials],
        envelope: Sequence[Upset],
        name: str,
        others: Definitions,
        workers: int | None,
    ) -> None:
        self.trial_set, self.plant, self.cases, self.envelope = trial_set, trial_set.plant, cases, envelope
        self.parts, self.name, self.others = cases[0].parts, name, others
        self._workers = workers
        self.controlled = in_control(trial_set.configuration, (), ())
        self.inventories = inventories(trial_set)
        self.variations = Variations(trial_set)
        self.faults = [fault for case in cases for fault in prepare(case.scenarios[0]).faults]
        self.keeps_authority = all(isinstance(self.plant.signals[part], Output) for part in self.parts)
        """If only sensors have failed, a plan must withstand the whole envelope."""
        self._blocks = itertools.count(FRESH_RUNS, _RUNS_IN_A_BLOCK)
        self._healthy_trials: dict[str, list[Trial]] = {}
        self._slowest: dict[Remedy, float] = {}
        self.after: float | None = None
        self.first_stop: float | None = None
        self.start_afresh()

    def only(self, cases: Sequence[FaultTrials]) -> "Bench":
        if len(cases) == len(self.cases):
            return self
        return Bench(self.trial_set, cases, self.envelope, self.name, self.others, self._workers)

    def hurry(self, after: float | None, first_stop: float | None) -> None:
        """Switch this long after the fault, since the plant can stop `first_stop` after it."""
        self.after, self.first_stop, self.variations = after, first_stop, Variations(self.trial_set, after)

    def start_afresh(self) -> None:
        """Forget the compiled structures, which a search has made many and slow."""
        self.strict = evaluator_for(self.trial_set, self._workers, only_trips=False)
        self.lenient = evaluator_for(self.trial_set, self._workers, only_trips=True)

    def fresh(self, count: int) -> range:
        """Run numbers that have never been used."""
        first = next(self._blocks)
        return range(first, first + count)

    @cached_property
    def has_draws(self) -> bool:
        return any(
            self.trial_set.drawn(x, 0) != self.trial_set.drawn(x, 1).model_copy(update={"run": 0})
            for case in self.cases
            for x in case.scenarios
        )

    @cached_property
    def is_random(self) -> bool:
        """Whether two runs of a named scenario can differ."""
        plant, campaign, first = self.plant, self.trial_set.campaign, self.cases[0].scenarios[0]
        noisy = campaign.noise and any(output.noise for output in plant.outputs)
        return bool(self.has_draws or noisy or plant.random_signals or first.diagnosers) or any(
            fault.kind == "noise" for fault in self.faults
        )

    def upset(self, case: FaultTrials, upset: Upset, run: int) -> Scenario:
        scenario = self.trial_set.drawn(longest(case.scenarios, self.plant.time_unit), run)
        return self.variations.with_upset(scenario, upset)

    def corners(self, scenario: Scenario, runs: Iterable[int]) -> Iterator[Scenario]:
        """Each with the draws of another run. Those come first, since they may move the switch."""
        count = len(list(self.variations.corners(scenario)))
        for at, run in zip(range(count), runs, strict=False):
            yield list(self.variations.corners(self.trial_set.drawn(scenario, run)))[at]

    def installed(self, scenario: Scenario, remedy: Remedy, after: float | None = None) -> Scenario:
        own = {self.name: remedy.structure} if remedy.structure else {}
        rules = [
            Reconfigure(when=self.parts, to=name, after=self.after if after is None else after)
            for name in own
        ]
        changes = {
            "structures": scenario.structures | self.others.structures | own,
            "reconfigure": (*self.others.reconfigure, *rules),
            "spares": joined(scenario.spares, self.others.spares, remedy.spares),
        }
        return scenario.model_copy(update=changes)

    def observers(self, remedy: Remedy) -> list[Observer]:
        """Its own; or if it has no structure, those of the rules for fewer parts, which then act."""
        own = [rule.to for rule in self.others.reconfigure if set(rule.when) < set(self.parts)]
        acting = [remedy] if remedy.structure else [Remedy(self.others.structures[name]) for name in own]
        return [observer for each in acting for observer in each.observers]

    def stressed(self, scenario: Scenario, remedy: Remedy) -> Scenario:
        """`installed`; and for a virtual sensor, with biased meters and errors in the model."""
        if observers := self.observers(remedy):
            read = dict.fromkeys(tag for each in observers for tag in each.inputs if tag not in self.parts)
            scenario = self.variations.with_errors(scenario, list(read))
        return self.installed(scenario, remedy)

    def lengthened(self, scenario: Scenario, remedy: Remedy) -> Scenario:
        """If nobody chose its duration: long enough for the remedy's loops, which may be slow."""
        if self.trial_set.campaign.fault_scenarios is not None:
            return scenario
        if remedy not in self._slowest:
            runs = [prepare(self.installed(case.scenarios[0], remedy)) for case in self.cases]
            rests = filter(None, (with_its_faults(run, self.in_force(run)) for run in runs))
            rates = (rest.stability.growth_rate for rest in rests)
            self._slowest[remedy] = max((-1 / rate for rate in rates if rate and rate < 0), default=0.0)
        stated = parse_time(scenario.duration, self.plant.time_unit)
        longest = min(_MOST_LENGTHENING * stated, MOST_PERIODS * self.trial_set.period)
        needed = min(stated + _SETTLING_TIMES * self._slowest[remedy], longest)
        return scenario.model_copy(update={"duration": max(stated, float(f"{needed:.2g}"))})

    def in_force(self, prepared: PreparedRun) -> Configuration:
        """The structure that runs the plant once the faults are known."""
        applying = (switch for switch in reversed(prepared.switches) if switch.parts <= set(self.parts))
        return max(applying, key=lambda switch: len(switch.parts)).configuration

    def face(self, checks: Sequence[Check]) -> list[EvaluatedRun]:
        """Their scenarios have the remedy in place."""
        runs = self.strict.run([check.scenario for check in checks])
        return [run if x.is_named else self.lenient.judged(run) for x, run in zip(checks, runs, strict=True)]

    def all_pass(self, checks: Sequence[Check]) -> bool:
        """It stops soon after the first that fails."""
        batches = (checks[start : start + _BATCH] for start in range(0, len(checks), _BATCH))
        return not any(run.problem for batch in batches for run in self.face(batch))

    def sample(self, scenarios: Sequence[Scenario]) -> list[EvaluatedRun]:
        """Judged only by whether they trip."""
        return self.lenient.sample(scenarios)

    def trials(self, scenarios: Sequence[Scenario], runs: range) -> list[Trial]:
        return self.strict.trials(scenarios, runs if self.is_random else runs[:1])

    @property
    def healthy_trials(self) -> dict[str, list[Trial]]:
        """By case, its scenarios without the fault."""
        # Before Python 3.12 a cached_property has one lock for all benches, which would deadlock here.
        evaluator, found = self.lenient, self._healthy_trials
        for case in (case for case in self.cases if case.name not in found):
            named = [
                [healthy(self.trial_set.drawn(x, run)) for run in range(_HEALTHY_RUNS)]
                for x in case.scenarios
            ]
            runs = iter(evaluator.run([scenario for each in named for scenario in each]))
            found[case.name] = [evaluator.summary([next(runs) for _ in each], each[0].name) for each in named]
        return found

    def mean_error(self, trial: Trial, tag: str) -> float:
        """A trial may have been lengthened, but its integrals are for the scenario's own duration."""
        named = next(x for case in self.cases for x in case.scenarios if x.name == trial.name)
        return trial.iae[tag] / parse_time(named.duration, self.plant.time_unit)

    def healthy_errors(self) -> list[float]:
        """The mean error of each of the product's signals without the fault, in its scale."""
        whole = [trial for trials in self.healthy_trials.values() for trial in trials if trial.iae]
        return [
            fmean([self.mean_error(trial, tag) for trial in whole] or [math.inf])
            / signal_scale(self.plant, tag)
            for tag in self.trial_set.product
        ]


def healthy(scenario: Scenario) -> Scenario:
    """The same run without its faults."""
    return scenario.model_copy(update={"faults": ()})
