"""Finds the reconfiguration plan, with the nonlinear plant inside the search."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from bumpless.commissioning.alternatives import Alternative, Alternatives
from bumpless.commissioning.bench import Bench, Progress, uncomputed
from bumpless.commissioning.campaign import MAX_SEEDS, Campaign
from bumpless.commissioning.programme import FaultTrials, Programme, completed
from bumpless.commissioning.records import (
    THIN_MARGIN,
    Attempt,
    Evidence,
    FaultResult,
    ReconfigurationPlan,
    Trial,
)
from bumpless.commissioning.successive_halving import Race
from bumpless.commissioning.tuning import FRESH_RUNS, Score, free_name, one_structure
from bumpless.commissioning.validation import fault_result, with_rules
from bumpless.controllers.structure import Structure
from bumpless.model.errors import InputError, at_place
from bumpless.model.interrupts import accept_ctrl_c, stop_if_ctrl_c
from bumpless.model.units import parse_time
from bumpless.reconfig.rules import Reconfigure
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import prepare
from bumpless.studies.fingerprint import model_print

LEAST_SHARE = 0.99
"""Of the fresh runs that must pass, in each scenario, for a fault to count as covered."""
_SCENARIOS_WORTH = 3
_FIRST_LOOK = 8  # runs; if all keep well clear of the limits, more would tell nothing


def harden(
    campaign: Campaign,
    *,
    budget: float | str = "9 min",
    fresh_seeds: int = 100,
    workers: int | None = None,
    progress: Progress | None = None,
    on_update: Callable[[ReconfigurationPlan], None] | None = None,
) -> ReconfigurationPlan:
    """Find which of the campaign's faults need a reconfiguration, and a structure for each that does.

    Structures are tried in order of their new hardware, tuned by simulation, and confirmed on at least
    `fresh_seeds` runs of each scenario that the search never saw. Faults on the same parts share one rule.

    Parameters
    ----------
    budget
        The time to search for, in seconds or as a text. When it ends, or on Ctrl-C, the plan so far is
        returned, with `evidence.complete` false.
    on_update
        Is called with the plan so far whenever a fault is settled.
    """
    with at_place("budget"):
        seconds = parse_time(budget, "s")
    if not 1 <= fresh_seeds <= MAX_SEEDS:
        raise InputError(f"fresh_seeds is from 1 to {MAX_SEEDS}, not {fresh_seeds}")
    campaign = completed(campaign)
    if campaign.reconfigure:
        raise InputError("the campaign has rules already; remove them, or check them with validate")
    hardener = _Hardener(
        Programme(campaign, one_structure(campaign)), seconds, fresh_seeds, workers, progress
    )
    try:
        for _ in hardener.work():
            if on_update:
                on_update(hardener.plan())
    except KeyboardInterrupt:
        accept_ctrl_c()
        so_far = hardener.plan()
        return so_far.replace(evidence=so_far.evidence.replace(interrupted=True))
    return hardener.plan()


class _Hardener:
    def __init__(
        self,
        programme: Programme,
        seconds: float,
        fresh_seeds: int,
        workers: int | None,
        progress: Progress | None,
    ) -> None:
        self.programme, self.campaign = programme, programme.campaign
        self.bench = Bench(programme.plant, programme.fault_requirements, workers)
        self.started, self.seconds, self.progress = time.monotonic(), seconds, progress
        plant = programme.plant
        generator = self.campaign.noise and any(output.noise for output in plant.outputs)
        self.fresh_seeds = fresh_seeds if generator or plant.random_signals else 1
        self.confirmations, self.rounds = itertools.count(), itertools.count()
        self.structures: dict[str, Structure] = {}
        self.rules: list[Reconfigure] = []
        self.attempts: list[Attempt] = []
        self.results: dict[str, FaultResult] = {}
        self.unsettled = {case.name for case in programme.faults}
        self.done = 0.0

    def plan(self) -> ReconfigurationPlan:
        faults = []
        for case in self.programme.faults:
            unknown = FaultResult(
                fault=case.name, parts=case.parts, covered=False, structure=self.programme.name
            )
            result = self.results.get(case.name, unknown)
            if case.name in self.unsettled and not result.covered:
                result = result.replace(note="the search was stopped before it was settled")
            faults.append(result)
        return ReconfigurationPlan(
            description=f"Reconfiguration plan for {self.programme.name} on {self.programme.plant.name}.",
            reconfigure=self.rules,
            structures=self.campaign.structures | self.structures,
            evidence=Evidence(
                campaign=self.campaign,
                faults=faults,
                attempts=self.attempts,
                complete=not self.unsettled,
                model=model_print(self.programme.plant),
            ),
        )

    def work(self) -> Iterator[None]:
        """Yields whenever the plan has changed."""
        groups: dict[frozenset[str], list[FaultTrials]] = {}
        for case in self.programme.faults:
            groups.setdefault(frozenset(case.parts), []).append(case)
        self._assess()
        waiting = sorted(groups.values(), key=lambda group: (len(group[0].parts), -self._promise(group)))
        while waiting:
            group = waiting.pop(0)
            self._apply_rules(group)  # those for some of its parts will fire too
            later = sum(self._promise(other) for other in waiting if not self._covered(other))
            share = self._promise(group) / (self._promise(group) + later)
            if self._covered(group) or self._search(group, time.monotonic() + share * self._time_left()):
                stop_if_ctrl_c()
                self.unsettled -= {case.name for case in group}
            self.done = 1 - len(waiting) / len(groups)
            yield

    def _promise(self, group: list[FaultTrials]) -> float:
        """Its claim on the budget. A stabilising loop can seldom be replaced, and has few alternatives."""
        parts = group[0].parts
        out = self.programme.configuration.idle(parts, parts)
        return 1.0 if out.isdisjoint(self.programme.stabilising) else 0.25

    def _time_left(self) -> float:
        return self.started + self.seconds - time.monotonic()

    def _tell(self, _: float = 0.0) -> None:
        if self.progress:
            self.progress(min(1.0, max(self.done, 1 - self._time_left() / (self.seconds or 1))))

    def _covered(self, group: list[FaultTrials]) -> bool:
        return all(self.results[case.name].covered for case in group)

    def _look(self, cases: Sequence[Sequence[Scenario]], runs: int) -> list[list[Trial]]:
        """On seeds that have never been used before."""
        first = FRESH_RUNS + _SCENARIOS_WORTH * MAX_SEEDS * next(self.confirmations)
        scenarios = [scenario for case in cases for scenario in case]
        trials = iter(self.bench.trials(scenarios, range(first, first + runs), self._tell))
        return [[next(trials) for _ in case] for case in cases]

    def _assess(self) -> None:
        """Each fault as it is: a first look, and all the fresh seeds where it passes only narrowly."""
        cases = self.programme.faults
        found = self._look([case.scenarios for case in cases], min(_FIRST_LOOK, self.fresh_seeds))
        for case, trials in zip(cases, found, strict=True):
            narrow = [at for at, trial in enumerate(trials) if (trial.margin or math.inf) < THIN_MARGIN]
            if narrow and self.fresh_seeds > _FIRST_LOOK and not any(trial.problem for trial in trials):
                [longer] = self._look([[case.scenarios[at] for at in narrow]], self.fresh_seeds)
                for at, trial in zip(narrow, longer, strict=True):
                    trials[at] = trial
            self.results[case.name] = fault_result(case, trials, (), LEAST_SHARE)

    def _with_plan(
        self, group: list[FaultTrials], structures: dict[str, Structure], rules: list[Reconfigure]
    ) -> dict[str, FaultResult]:
        known = self.campaign.structures | structures
        cases = [replace(c, scenarios=tuple(s.replace(structures=known) for s in c.scenarios)) for c in group]
        ruled = [with_rules(case, rules) for case in cases]
        if not all(ruled):
            return {}
        found = self._look(ruled, min(_FIRST_LOOK, self.fresh_seeds))
        if self.fresh_seeds > _FIRST_LOOK and not any(trial.problem for case in found for trial in case):
            # Passing 100 runs makes a risk of 1 % likely enough; a fault with few scenarios can afford more.
            found = self._look(ruled, self.fresh_seeds * max(1, _SCENARIOS_WORTH // max(map(len, ruled))))
        return {
            case.name: fault_result(case, self.results[case.name].unreconfigured, trials, LEAST_SHARE)
            for case, trials in zip(group, found, strict=True)
        }

    def _apply_rules(self, group: list[FaultTrials]) -> None:
        self.results |= self._with_plan(group, self.structures, self.rules)

    def _search(self, group: list[FaultTrials], deadline: float) -> bool:
        """Adopt the cheapest structure that is confirmed with a margin to spare. False if time ran out."""
        parts = group[0].parts
        faults = [fault for case in group for fault in prepare(case.scenarios[0]).faults]
        alternatives = Alternatives(self.programme, faults)
        name = free_name(f"{self.programme.name}-{'-'.join(parts)}", self.campaign, list(self.structures))
        race = self._race(group, alternatives, Reconfigure(when=parts, to=name), deadline)

        for earlier, structure in list(self.structures.items()):  # their hardware is there already
            usable = time.monotonic() < deadline and alternatives.allows(structure)
            adopted = usable and self._adopt(group, earlier, structure, [])
            if adopted and self._has_room(group):
                return True
        for tier in alternatives.by_cost():
            if time.monotonic() > deadline:
                break
            entrants, had_one = race.heats(tier), self._flawless(group)
            winner, best, refused = None, Score(math.inf), set()
            description = f"For {', '.join(case.name for case in group)}."
            for alternative, search in race.finalists(entrants):
                if self._adopt(group, name, search.best.replace(description=description), race.setbacks):
                    self.attempts = [
                        x.replace(structure="") if x.structure == name else x for x in self.attempts
                    ]
                    winner, best = alternative, search.score
                    if self._flawless(group):
                        break
                refused.add(alternative)
            self.attempts += [
                _attempt(parts, each, best, structure=name)
                if each is winner
                else _attempt(parts, each, search.score, refused=each in refused)
                for each, search in entrants
            ]
            if had_one or (winner and self._has_room(group)):  # a thin margin is worth one more part at most
                return True
        if self._covered(group) or time.monotonic() > deadline:
            return self._covered(group)
        tried = sum(attempt.parts == parts for attempt in self.attempts)
        note = f"none of the {tried} structures tried withstands it" if tried else "no structure is feasible"
        for case in group:
            if not self.results[case.name].covered and not uncomputed(self.results[case.name].trials):
                self.results[case.name] = self.results[case.name].replace(note=note)
        return True

    def _race(
        self, group: list[FaultTrials], alternatives: Alternatives, rule: Reconfigure, deadline: float
    ) -> Race:
        def placing(scenario: Scenario, structure: Structure) -> Scenario:
            structures = scenario.structures | {rule.to: structure}
            return scenario.model_copy(update={"structures": structures, "reconfigure": (rule,)})

        hardest = [
            scenario
            for case in group
            for scenario, trial in zip(case.scenarios, self.results[case.name].trials, strict=True)
            if trial.problem
        ]
        scenarios = [scenario for case in group for scenario in case.scenarios]
        return Race(self.bench, alternatives, placing, scenarios, hardest, self.rounds, deadline, self._tell)

    def _adopt(
        self, group: list[FaultTrials], name: str, structure: Structure, setbacks: list[Scenario]
    ) -> bool:
        """Make it the group's rule if fresh seeds confirm it, and it has more margin than any rule so far.

        The worst run of each scenario that it fails joins `setbacks`.
        """
        parts = group[0].parts
        rules = [*(rule for rule in self.rules if rule.when != parts), Reconfigure(when=parts, to=name)]
        structures = self.structures | {name: structure}
        results = self._with_plan(group, structures, rules)
        for case in group:
            for scenario, trial in zip(case.scenarios, results[case.name].trials, strict=True):
                if trial.problem:
                    setbacks.append(scenario.replace(run=trial.replay.run))
        if not all(result.covered for result in results.values()):
            return False
        if self._covered(group) and _margin(results.values()) <= _margin(self.results[x] for x in results):
            return False
        self.structures, self.rules, self.results = structures, rules, self.results | results
        return True

    def _flawless(self, group: list[FaultTrials]) -> bool:
        return not any(trial.problem for case in group for trial in self.results[case.name].trials)

    def _has_room(self, group: list[FaultTrials]) -> bool:
        return self._flawless(group) and _margin(self.results[case.name] for case in group) >= THIN_MARGIN


def _margin(results: Iterable[FaultResult]) -> float:
    return min((result.margin for result in results if result.margin is not None), default=math.inf)


def _attempt(parts: tuple[str, ...], alternative: Alternative, score: Score, **fate: str | bool) -> Attempt:
    hardware = {"new_hardware": alternative.new_hardware, "cost": alternative.cost}
    return Attempt(
        parts=parts, pairs=alternative.pairs, margin=score.margin, error=score.error, **hardware, **fate
    )
