"""Puts a plan together from a search for each set of failed parts."""

import itertools
import math
import threading
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing, suppress

from bumpless.commissioning.campaign import MAX_SEEDS, Campaign
from bumpless.commissioning.evaluation import Progress
from bumpless.commissioning.hardening.bench import Bench, Remedy, evaluator_for
from bumpless.commissioning.hardening.confirmation import confirm
from bumpless.commissioning.hardening.envelope import ridden_out
from bumpless.commissioning.hardening.rescue import Settings, Settled, rescue
from bumpless.commissioning.records import Evidence, FaultVerdict, ReconfigurationPlan, Upset
from bumpless.commissioning.trial_set import FaultTrials, TrialSet, with_defaults
from bumpless.commissioning.tuning import free_name, one_structure
from bumpless.engine.compiler.kernel import ONE_AT_A_TIME
from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.interrupts import accept_ctrl_c, stop_if_ctrl_c
from bumpless.model.units import parse_time
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import joined
from bumpless.scenarios.scenario import Definitions
from bumpless.simulation.batch import PATIENCE_S
from bumpless.simulation.parallel import cores
from bumpless.studies.fingerprint import model_fingerprint

MAX_EFFORT = 100
Parts = tuple[str, ...]


def harden(
    campaign: Campaign,
    *,
    effort: int = 1,
    spares: str = "any",
    budget: float | str | None = None,
    fresh_seeds: int = 100,
    resume: ReconfigurationPlan | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    on_update: Callable[[ReconfigurationPlan], None] | None = None,
) -> ReconfigurationPlan:
    """Find what to switch to for each fault, and say what that gives up and how far it holds.

    The result depends on the campaign, `effort`, `spares` and `fresh_seeds`, and not on the workers or
    their load. Faults on the same parts share one rule.

    Parameters
    ----------
    effort
        A factor on the rounds of the search.
    spares
        "any" adds a transmitter or a bypass valve where nothing else covers a fault; "none" never does.
    budget
        The most time to take, in seconds or as a text. When it ends, or on Ctrl-C, the plan so far is
        returned, with `evidence.complete` false.
    fresh_seeds
        The runs of each named scenario that confirm a rule. Three times as many are drawn at other sizes and
        times, and as many again from the envelope.
    resume
        A partial plan from the same search, whose settled faults are taken as they are.
    on_update
        Is called with the plan so far whenever a fault is settled.
    """
    with at_place("budget"):
        deadline = math.inf if budget is None else time.monotonic() + parse_time(budget, "s")
    for name, value, most in (("effort", effort, MAX_EFFORT), ("fresh_seeds", fresh_seeds, MAX_SEEDS)):
        if not isinstance(value, int) or not 1 <= value <= most:
            raise InputError(f"{name} is from 1 to {most}, not {value!r}")
    settings = Settings(effort, fresh_seeds, choose("choice of spares", spares, ("any", "none")) == "any")
    campaign = with_defaults(campaign)
    if campaign.reconfigure:
        raise InputError("the campaign has rules already; remove them, or check them with validate")
    planner = _Planner(TrialSet(campaign, one_structure(campaign)), settings, workers, deadline)
    if resume:
        planner.take_over(resume)
    for text in planner.trial_set.misleading.values():
        warnings.warn(f"the plan's tunings may be far too slow: {text}", stacklevel=2)
    try:
        with suppress(_StoppedError), closing(planner.work(progress)) as updates:
            for _ in updates:
                if on_update:
                    with ONE_AT_A_TIME:
                        on_update(planner.plan())
    except KeyboardInterrupt:
        accept_ctrl_c()
        so_far = planner.plan()
        return so_far.replace(evidence=so_far.evidence.replace(interrupted=True))
    if trouble := next((each.trouble for each in planner.in_order() if each.trouble), ""):
        warnings.warn(trouble, stacklevel=2)
    return planner.plan()


class _StoppedError(Exception):
    """The time is up, or the user has interrupted."""


class _Planner:
    def __init__(self, trial_set: TrialSet, settings: Settings, workers: int | None, deadline: float) -> None:
        self.trial_set, self._settings, self._workers, self._deadline = trial_set, settings, workers, deadline
        self._threads, self._stop = cores(workers), threading.Event()
        evaluator_for(trial_set, workers, only_trips=False)  # it checks the requirements
        by_parts: dict[frozenset[str], list[FaultTrials]] = {}
        for case in trial_set.faults:
            by_parts.setdefault(frozenset(case.parts), []).append(case)
        self._groups = {cases[0].parts: cases for cases in by_parts.values()}
        self._names: dict[Parts, str] = {}
        for parts in self._groups:
            wanted = f"{trial_set.name}-{'-'.join(parts)}"
            self._names[parts] = free_name(wanted, trial_set.campaign, list(self._names.values()))
        self._envelope: tuple[Upset, ...] | None = None
        self._settled: dict[Parts, Settled] = {}
        self._is_complete = False

    def take_over(self, partial: ReconfigurationPlan) -> None:
        if difference := self.difference_from(partial):
            raise InputError(
                f"the plan to resume is from another search: {difference}; start afresh without it"
            )
        evidence, verdicts = partial.evidence, {verdict.fault: verdict for verdict in partial.faults}
        for parts, cases in self._groups.items():
            if not any(case.name in evidence.unsettled for case in cases):
                faults = [verdicts[case.name] for case in cases]
                self._envelope, self._settled[parts] = (
                    evidence.envelope,
                    Settled(
                        faults=faults,
                        attempts=[attempt for attempt in evidence.attempts if attempt.parts == parts],
                        structure=partial.structures.get(self._names[parts]),
                        after=next((rule.after for rule in partial.reconfigure if rule.when == parts), None),
                        spares=[spare for spare in partial.spares if spare.name in faults[0].spares],
                    ),
                )

    def difference_from(self, other: ReconfigurationPlan) -> str:
        own = self.plan().evidence
        keys = ("effort", "fresh_seeds", "spares", "model")
        differing = [key for key in keys if getattr(own, key) != getattr(other.evidence, key)]
        differing += ["campaign"] * (own.campaign.to_toml() != other.evidence.campaign.to_toml())
        return f"it differs in {' and '.join(differing)}" if differing else ""

    def in_order(self) -> list[Settled]:
        return [self._settled[parts] for parts in self._groups if parts in self._settled]

    def plan(self) -> ReconfigurationPlan:
        trial_set, settings = self.trial_set, self._settings
        rules, campaign = self._rules(list(self._groups)), trial_set.campaign
        verdicts = {verdict.fault: verdict for each in self.in_order() for verdict in each.faults}
        stopped = {
            "covered": False,
            "structure": trial_set.name,
            "note": "the search was stopped before it was settled",
        }
        return ReconfigurationPlan(
            description=f"Reconfiguration plan for {trial_set.name} on {trial_set.plant.name}.",
            spares=joined(campaign.spares, rules.spares),
            reconfigure=rules.reconfigure,
            structures=campaign.structures | rules.structures,
            evidence=Evidence(
                campaign=campaign,
                faults=[
                    verdicts.get(x.name) or FaultVerdict(fault=x.name, parts=x.parts, **stopped)
                    for x in trial_set.faults
                ],
                attempts=[attempt for each in self.in_order() for attempt in each.attempts],
                envelope=self._envelope or (),
                effort=settings.effort,
                fresh_seeds=settings.fresh_seeds,
                spares="any" if settings.may_add_spares else "none",
                unsettled=[case.name for case in trial_set.faults if case.name not in verdicts],
                complete=self._is_complete,
                model=model_fingerprint(trial_set.plant),
            ),
        )

    def _rules(self, among: Sequence[Parts]) -> Definitions:
        found = {x: self._settled[x] for x in among if x in self._settled and self._settled[x].structure}
        return Definitions(
            reconfigure=[
                Reconfigure(when=parts, to=self._names[parts], after=x.after) for parts, x in found.items()
            ],
            structures={self._names[parts]: each.structure for parts, each in found.items()},
            spares=joined(*(each.spares for each in found.values())),
        )

    def work(self, progress: Progress | None) -> Generator[None]:
        """Yields as each set of parts is settled. Smaller sets come first, since their rules fire too."""
        self._check()
        if self._envelope is None:
            evaluator = evaluator_for(self.trial_set, self._workers, only_trips=True)
            self._envelope = ridden_out(self.trial_set, evaluator, lambda _: self._check())
        for _, wave in itertools.groupby(sorted(self._groups, key=len), key=len):
            with closing(self._searched([parts for parts in wave if parts not in self._settled])) as results:
                for parts, settled in results:
                    stop_if_ctrl_c()
                    self._settled[parts] = settled
                    if progress:
                        progress(len(self._settled) / len(self._groups))
                    yield
        if self.trial_set.campaign.diagnosers:
            self._settled = {parts: self._among_all_rules(parts) for parts in self._groups}
        self._is_complete = True

    def _check(self) -> None:
        if self._stop.is_set() or time.monotonic() >= self._deadline:
            raise _StoppedError

    def _bench(self, parts: Parts, others: Sequence[Parts]) -> Bench:
        known = self._envelope or (), self._names[parts], self._rules(others)
        return Bench(self.trial_set, self._groups[parts], *known, self._workers, self._check)

    def _search(self, parts: Parts) -> Settled:
        with ONE_AT_A_TIME:  # which it lets go of while runs are under way
            self._check()
            return rescue(
                self._bench(parts, [x for x in self._groups if set(x) < set(parts)]), self._settings
            )

    def _searched(self, waiting: Sequence[Parts]) -> Generator[tuple[Parts, Settled]]:
        """Several at once, so that one's runs fill the time in which another designs and compiles."""
        if self._threads == 1 or len(waiting) < 2:
            yield from ((parts, self._search(parts)) for parts in waiting)
            return
        with ThreadPoolExecutor(self._threads, "bumpless-harden") as pool:
            pending = {pool.submit(self._search, parts): parts for parts in waiting}
            try:
                while pending:
                    for done in wait(pending, PATIENCE_S, FIRST_COMPLETED).done:
                        yield pending.pop(done), done.result()
            finally:
                if pending:
                    self._stop.set()

    def _among_all_rules(self, parts: Parts) -> Settled:
        """Real diagnosers may name another part, or raise a false alarm, and so fire another fault's rule."""
        settled, others = self._settled[parts], [x for x in self._groups if x != parts]
        if not (settled.faults[0].covered and self._rules(others).reconfigure):
            return settled
        bench = self._bench(parts, others)
        problem = confirm(
            bench, Remedy(settled.structure, settled.spares), self._settings.fresh_seeds
        ).problem
        note = f"its rule holds alone, but with the diagnosers and the plan's other rules {problem}"
        refuted = [verdict.replace(covered=False, risk=None, note=note) for verdict in settled.faults]
        return settled.replace(faults=refuted) if problem else settled
