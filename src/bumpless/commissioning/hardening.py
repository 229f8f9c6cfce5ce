"""Finds the reconfiguration plan, with the nonlinear plant inside the search."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from bumpless.commissioning import records
from bumpless.commissioning.alternatives import Alternative, Alternatives
from bumpless.commissioning.campaign import MAX_SEEDS, Campaign
from bumpless.commissioning.evaluation import LEAST_SHARE, Evaluator, Progress, uncomputed
from bumpless.commissioning.records import THIN_MARGIN, Attempt, FaultResult, ReconfigurationPlan, Trial
from bumpless.commissioning.successive_halving import SuccessiveHalving
from bumpless.commissioning.trial_set import FaultTrials, TrialSet, with_defaults
from bumpless.commissioning.tuning import FRESH_RUNS, Score, free_name, one_structure
from bumpless.commissioning.validation import fault_result, with_rules
from bumpless.controllers.structure import Structure
from bumpless.model.errors import InputError, at_place
from bumpless.model.interrupts import accept_ctrl_c, stop_if_ctrl_c
from bumpless.model.units import parse_time
from bumpless.reconfig.rules import Reconfigure
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import prepare
from bumpless.studies.fingerprint import model_fingerprint

_CONFIRMATION_BATCHES = 3  # of fresh seeds; a fault with fewer scenarios than this repeats them
_SCREENING_RUNS = 8  # enough to see that most faults are not covered, but never that one is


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
    campaign = with_defaults(campaign)
    if campaign.reconfigure:
        raise InputError("the campaign has rules already; remove them, or check them with validate")
    hardener = _Hardener(TrialSet(campaign, one_structure(campaign)), seconds, fresh_seeds, workers, progress)
    for text in hardener.trial_set.misleading.values():
        warnings.warn(f"the plan's tunings may be far too slow: {text}", stacklevel=2)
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
    """The state of a search: the rules and structures adopted so far, and each fault's result."""

    def __init__(
        self,
        trial_set: TrialSet,
        seconds: float,
        fresh_seeds: int,
        workers: int | None,
        progress: Progress | None,
    ) -> None:
        self.trial_set, self.campaign = trial_set, trial_set.campaign
        self.evaluator = Evaluator(
            trial_set.plant,
            trial_set.fault_requirements,
            workers,
            open_ended=self.campaign.fault_scenarios is None,
        )
        self.started, self.seconds, self.progress = time.monotonic(), seconds, progress
        plant = trial_set.plant
        noisy = self.campaign.noise and any(output.noise for output in plant.outputs)
        self.fresh_seeds = fresh_seeds if noisy or plant.random_signals else 1
        self.confirmations, self.rounds = itertools.count(), itertools.count()
        self.structures: dict[str, Structure] = {}
        self.rules: list[Reconfigure] = []
        self.attempts: list[Attempt] = []
        self.results: dict[str, FaultResult] = {}
        self.unsettled = {case.name for case in trial_set.faults}
        self.done = 0.0

    def plan(self) -> ReconfigurationPlan:
        faults = []
        for case in self.trial_set.faults:
            unknown = FaultResult(
                fault=case.name, parts=case.parts, covered=False, structure=self.trial_set.name
            )
            result = self.results.get(case.name, unknown)
            if case.name in self.unsettled and not result.covered:
                result = result.replace(note="the search was stopped before it was settled")
            faults.append(records.FaultVerdict(**dict(result)))
        return ReconfigurationPlan(
            description=f"Reconfiguration plan for {self.trial_set.name} on {self.trial_set.plant.name}.",
            spares=self.campaign.spares,
            reconfigure=self.rules,
            structures=self.campaign.structures | self.structures,
            evidence=records.Evidence(
                campaign=self.campaign,
                faults=faults,
                attempts=self.attempts,
                complete=not self.unsettled,
                model=model_fingerprint(self.trial_set.plant),
            ),
        )

    def work(self) -> Iterator[None]:
        """Settle the faults, grouped by the parts that fail, and yield after each group."""
        groups: dict[frozenset[str], list[FaultTrials]] = {}
        for case in self.trial_set.faults:
            groups.setdefault(frozenset(case.parts), []).append(case)
        self._assess()
        waiting = sorted(
            groups.values(), key=lambda group: (len(group[0].parts), -self._budget_weight(group))
        )
        while waiting:
            group = waiting.pop(0)
            self._apply_rules(group)  # a rule for only some of its parts fires too
            later = sum(self._budget_weight(other) for other in waiting if not self._covered(other))
            share = self._budget_weight(group) / (self._budget_weight(group) + later)
            if self._covered(group) or self._search(group, time.monotonic() + share * self._time_left()):
                stop_if_ctrl_c()
                self.unsettled -= {case.name for case in group}
            self.done = 1 - len(waiting) / len(groups)
            yield

    def _budget_weight(self, group: list[FaultTrials]) -> float:
        """Faults that take out a stabilising loop get less of the time, since few structures can help."""
        parts = group[0].parts
        out = self.trial_set.configuration.idle(parts, parts)
        return 1.0 if out.isdisjoint(self.trial_set.stabilising) else 0.25

    def _time_left(self) -> float:
        return self.started + self.seconds - time.monotonic()

    def _report_progress(self, _: float = 0.0) -> None:
        if self.progress:
            self.progress(min(1.0, max(self.done, 1 - self._time_left() / (self.seconds or 1))))

    def _covered(self, group: list[FaultTrials]) -> bool:
        return all(self.results[case.name].covered for case in group)

    def _fresh_trials(self, cases: Sequence[Sequence[Scenario]], runs: int) -> list[list[Trial]]:
        """A trial of each scenario of each case, on seeds that have never been used before."""
        first = FRESH_RUNS + _CONFIRMATION_BATCHES * MAX_SEEDS * next(self.confirmations)
        scenarios = [scenario for case in cases for scenario in case]
        trials = iter(self.evaluator.trials(scenarios, range(first, first + runs), self._report_progress))
        return [[next(trials) for _ in case] for case in cases]

    def _assess(self) -> None:
        """Try each fault without any rule: on a few seeds, and on all if it passes those."""
        cases = self.trial_set.faults
        found = self._fresh_trials([case.scenarios for case in cases], min(_SCREENING_RUNS, self.fresh_seeds))
        for case, trials in zip(cases, found, strict=True):
            if self.fresh_seeds > _SCREENING_RUNS and not any(trial.problem for trial in trials):
                [trials] = self._fresh_trials([case.scenarios], self.fresh_seeds)
            self.results[case.name] = fault_result(case, trials, (), LEAST_SHARE)

    def _with_plan(
        self, group: list[FaultTrials], structures: dict[str, Structure], rules: list[Reconfigure]
    ) -> dict[str, FaultResult]:
        """The group's results under these rules, on fresh seeds; empty if no rule applies."""
        known = self.campaign.structures | structures
        cases = [replace(c, scenarios=tuple(s.replace(structures=known) for s in c.scenarios)) for c in group]
        ruled = [with_rules(case, rules) for case in cases]
        if not all(ruled):
            return {}
        found = self._fresh_trials(ruled, min(_SCREENING_RUNS, self.fresh_seeds))
        if self.fresh_seeds > _SCREENING_RUNS and not any(trial.problem for case in found for trial in case):
            # A risk of 1 % often goes unseen in 100 runs, so a fault with few scenarios gets more runs.
            batches = max(1, _CONFIRMATION_BATCHES // max(map(len, ruled)))
            found = self._fresh_trials(ruled, self.fresh_seeds * batches)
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
        alternatives = Alternatives(self.trial_set, faults)
        name = free_name(f"{self.trial_set.name}-{'-'.join(parts)}", self.campaign, list(self.structures))
        halving = self._halving(group, alternatives, Reconfigure(when=parts, to=name), deadline)

        for earlier, structure in list(self.structures.items()):  # their hardware is there already
            usable = time.monotonic() < deadline and alternatives.allows(structure)
            adopted = usable and self._adopt(group, earlier, structure, [])
            if adopted and self._has_safe_margin(group):
                return True
        for tier in alternatives.by_cost():
            if time.monotonic() > deadline:
                break
            ranked, had_solution = halving.rank(tier), self._passes_every_run(group)
            chosen, best, refused = None, Score(math.inf), set()
            description = f"For {', '.join(case.name for case in group)}."
            for alternative, search in halving.refine(ranked):
                bare = alternatives.unguarded(search.best)
                caution = f" No interlock acts on {', '.join(bare)}; add one." if bare else ""
                described = search.best.replace(description=description + caution)
                if self._adopt(group, name, described, halving.counterexamples):
                    self.attempts = [
                        x.replace(structure="") if x.structure == name else x for x in self.attempts
                    ]
                    chosen, best = alternative, search.score
                    if self._passes_every_run(group):
                        break
                refused.add(alternative)
            self.attempts += [
                _attempt(parts, each, best, structure=name)
                if each is chosen
                else _attempt(parts, each, search.score, refused=each in refused)
                for each, search in ranked
            ]
            # After a solution with a thin margin, the search tries only the next higher cost.
            if had_solution or (chosen and self._has_safe_margin(group)):
                return True
        if self._covered(group) or time.monotonic() > deadline:
            return self._covered(group)
        tried = sum(attempt.parts == parts for attempt in self.attempts)
        note = f"none of the {tried} structures tried withstands it" if tried else "no structure is feasible"
        for case in group:
            if not self.results[case.name].covered and not uncomputed(self.results[case.name].trials):
                self.results[case.name] = self.results[case.name].replace(note=note)
        return True

    def _halving(
        self, group: list[FaultTrials], alternatives: Alternatives, rule: Reconfigure, deadline: float
    ) -> SuccessiveHalving:
        def install(scenario: Scenario, structure: Structure) -> Scenario:
            structures = scenario.structures | {rule.to: structure}
            return scenario.model_copy(update={"structures": structures, "reconfigure": (rule,)})

        failing = [
            scenario
            for case in group
            for scenario, trial in zip(case.scenarios, self.results[case.name].trials, strict=True)
            if trial.problem
        ]
        scenarios = [scenario for case in group for scenario in case.scenarios]
        return SuccessiveHalving(
            self.evaluator,
            alternatives,
            install,
            scenarios,
            failing,
            self.rounds,
            deadline,
            self._report_progress,
        )

    def _adopt(
        self, group: list[FaultTrials], name: str, structure: Structure, counterexamples: list[Scenario]
    ) -> bool:
        """Make it the group's rule if fresh seeds confirm it, and it has more margin than any rule so far.

        The worst run of each scenario that it fails joins `counterexamples`.
        """
        parts = group[0].parts
        rules = [*(rule for rule in self.rules if rule.when != parts), Reconfigure(when=parts, to=name)]
        structures = self.structures | {name: structure}
        results = self._with_plan(group, structures, rules)
        for case in group:
            for scenario, trial in zip(case.scenarios, results[case.name].trials, strict=True):
                if trial.problem:
                    counterexamples.append(scenario.replace(run=trial.replay.run))
        if not all(result.covered for result in results.values()):
            return False
        if self._covered(group) and _margin(results.values()) <= _margin(self.results[x] for x in results):
            return False
        self.structures, self.rules, self.results = structures, rules, self.results | results
        return True

    def _passes_every_run(self, group: list[FaultTrials]) -> bool:
        return not any(trial.problem for case in group for trial in self.results[case.name].trials)

    def _has_safe_margin(self, group: list[FaultTrials]) -> bool:
        results = (self.results[case.name] for case in group)
        return self._passes_every_run(group) and _margin(results) >= THIN_MARGIN


def _margin(results: Iterable[FaultResult]) -> float:
    return min((result.margin for result in results if result.margin is not None), default=math.inf)


def _attempt(parts: tuple[str, ...], alternative: Alternative, score: Score, **result: str | bool) -> Attempt:
    hardware = {"new_hardware": alternative.new_hardware, "cost": alternative.cost}
    return Attempt(
        parts=parts, pairs=alternative.pairs, margin=score.margin, error=score.error, **hardware, **result
    )
