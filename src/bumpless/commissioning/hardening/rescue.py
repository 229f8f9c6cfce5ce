"""The search for one rule: what to switch to once a set of parts has failed."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bumpless.commissioning.hardening import verdict
from bumpless.commissioning.hardening.attempts import attempts
from bumpless.commissioning.hardening.bench import AS_IT_IS, Bench
from bumpless.commissioning.hardening.candidates import stand_ins
from bumpless.commissioning.hardening.candidates.proposals import EMPHASES, Candidate, Proposer
from bumpless.commissioning.hardening.candidates.variants import Variants
from bumpless.commissioning.hardening.confirmation import (
    DRAWS_PER_SEED,
    UNREGULATED,
    Confirmation,
    confirm,
    flaw,
)
from bumpless.commissioning.hardening.contest import Contest, Entrant
from bumpless.commissioning.hardening.polish import STEPS, polish
from bumpless.commissioning.hardening.remnant import StandIns
from bumpless.commissioning.hardening.urgency import Urgency, urgency
from bumpless.commissioning.records import THIN_MARGIN, Attempt, FaultVerdict, least_margin
from bumpless.commissioning.tuning import AMPLE_MARGIN
from bumpless.controllers.structure import Structure
from bumpless.model.spec import Spec
from bumpless.reconfig.spares import Spare

_SCREENING_RUNS = 8
_FEWEST_ROUNDS, _MOST_ROUNDS, _PATIENCE = 2, 6, 2  # for each unit of effort
_SMALL_CHANGES, _DESIGNS, _GENERATIONS, _VARIANTS, _PARENTS = 6, 32, 2, 32, 4
_MOST_VETTED, _LAST_TRIES = 8, 3
_POLISHING = 32  # for each unit of effort: sweeps, times the checks that each faces
_WORTH_A_RULE, _WORTH_A_SWEEP = 1.0, 0.05  # in score


@dataclass(frozen=True)
class Settings:
    effort: int
    fresh_seeds: int
    may_add_spares: bool


class Settled(Spec):
    """The result for one set of parts."""

    faults: tuple[FaultVerdict, ...]
    attempts: tuple[Attempt, ...] = ()
    structure: Structure | None = None
    after: float | None = None
    spares: tuple[Spare, ...] = ()
    trouble: str = ""
    """Why some of the search's runs could not be computed."""


def rescue(bench: Bench, settings: Settings) -> Settled:
    """It depends only on its arguments, so the sets of parts may be searched in any order and place."""
    runs = DRAWS_PER_SEED * settings.fresh_seeds
    urgencies = {case.name: urgency(bench.only([case]), runs) for case in bench.cases}
    # A fault that nothing can help must not cost the others on its parts their rule.
    groups = [[case for case in bench.cases if not urgencies[case.name].is_hopeless]]
    groups += [[case] for case in bench.cases if urgencies[case.name].is_hopeless]
    found = [_Rescue(bench.only(cases), settings, urgencies).settle() for cases in groups if cases]
    verdicts = {fault.fault: fault for each in found for fault in each.faults}
    return found[0].replace(faults=[verdicts[case.name] for case in bench.cases])


def _is_like_for_like(entrant: Entrant) -> bool:
    return bool(entrant.candidate and entrant.candidate.is_like_for_like)


class _Rescue:
    def __init__(self, bench: Bench, settings: Settings, urgencies: Mapping[str, Urgency]) -> None:
        self._urgency = min((urgencies[case.name] for case in bench.cases), key=lambda x: x.after or math.inf)
        bench.hurry(self._urgency.after, self._urgency.first_stop)
        self._bench, self._settings, self._contest = bench, settings, Contest(bench)
        self._generator = np.random.default_rng(bench.trial_set.campaign.seed)
        self._vetted: set[Entrant] = set()
        self._steps, self._polishing_left = list(STEPS), _POLISHING * settings.effort
        self._confirmed: tuple[Entrant, Confirmation] | None = None
        runs = bench.fresh(min(_SCREENING_RUNS, settings.fresh_seeds))
        self._alone = {case.name: bench.trials(case.scenarios, runs) for case in bench.cases}
        left_alone = self._contest.entrant(None)
        assert left_alone
        self._left_alone = left_alone

    def settle(self) -> Settled:
        bench, contest = self._bench, self._contest
        if self._urgency.is_hopeless:
            return self._failure(self._urgency.note)
        contest.race([None])
        if not self._settles_for(self._leader()):
            self._search(list(stand_ins.at_hand(bench)))
        spared = list(stand_ins.with_new_spares(bench)) if self._settings.may_add_spares else []
        if spared and not self._confirmed:
            self._search(spared)
        elif self._confirmed and not self._is_as_good_as_healthy(self._confirmed[0]):
            # To show what new hardware would save.
            contest.race(Proposer(bench, each).unchanged() for each in spared)
        return self._success(*self._confirmed) if self._confirmed else self._failure(self._why_not())

    def _search(self, choices: Sequence[StandIns]) -> None:
        """Like for like first, then one loop more, and only then whole new structures."""
        proposers = [Proposer(self._bench, each) for each in choices]
        designers = [each for each in proposers if not each.remnant.stand_ins.observers]
        alike = [*(x.unchanged() for x in proposers), *(x for each in designers for x in each.replacements())]
        self._contest.race([*alike, *(x for each in designers for x in each.small_changes(_SMALL_CHANGES))])
        if self._settles_for(self._leader(lambda x: x.candidate in alike and _is_like_for_like(x))):
            return
        if not (self._contest.never_switches or self._only_an_estimate_could_help(designers)):
            for _ in range(_GENERATIONS + 1):
                self._contest.race(self._variants(proposers, _is_like_for_like))
                if self._settles_for(self._leader(_is_like_for_like)):
                    return
            self._widen(proposers, designers)
        for _ in range(_LAST_TRIES):
            if self._confirmed or self._confirm(self._leader()):
                return

    def _widen(self, proposers: Sequence[Proposer], designers: Sequence[Proposer]) -> None:
        """Rounds of new designs from the linear model, and of variants of the best so far."""
        contest, effort, best = self._contest, self._settings.effort, []
        for count in range(_MOST_ROUNDS * effort):
            designer, emphasis = designers[count % len(designers)], EMPHASES[count % len(EMPHASES)]
            contest.race(designer.designs(emphasis, contest.doubts(), _DESIGNS))
            self._leader()  # the upsets that trip it become checks
            for _ in range(_GENERATIONS):
                before = contest.ranked()[0]
                contest.race(self._variants(proposers))
                if contest.passes(before) and contest.ranked()[0] is before:
                    break
            if count + 1 >= _FEWEST_ROUNDS * effort:
                self._polish(proposers)
                # What refutes a leader joins the checks, and another may pass those with room to spare.
                if self._confirm(self._leader()) or self._confirm(self._leader(self._has_room)):
                    return
            best.append(contest.ranked()[0])
            if count >= _PATIENCE * effort and contest.has_stalled(
                best[-1], best[count - _PATIENCE * effort]
            ):
                return

    def _has_room(self, entrant: Entrant) -> bool:
        margin = entrant.margin(self._contest.checks)
        return margin is None or margin > 2 * THIN_MARGIN

    def _polish(self, proposers: Sequence[Proposer]) -> None:
        """In smaller steps once the larger gain little, for as long as the search's allowance lasts."""
        contest, steps = self._contest, self._steps
        contest.average_out_noise()
        while steps and self._polishing_left > 0 and (leader := self._leader()) and leader.candidate:
            if not (own := [each for each in proposers if each.remnant is leader.candidate.remnant]):
                return
            self._polishing_left -= len(contest.checks)
            polish(contest, own[0], leader, self._bench.trial_set.product, steps[0])
            if contest.ranked()[0].score(contest.checks) > leader.score(contest.checks) - _WORTH_A_SWEEP:
                del steps[0]

    def _only_an_estimate_could_help(self, designers: Sequence[Proposer]) -> bool:
        """Whether a level has lost its sensor, and no other reading has been seen to hold it."""
        limited = {limit.signal for limit in self._bench.plant.limits}
        if not limited.intersection(self._bench.parts, *(each.remnant.unusable for each in designers)):
            return False
        is_level = flaw(self._bench, AS_IT_IS).startswith(UNREGULATED)
        return is_level and not self._leader(lambda entrant: not entrant.remedy.observers)

    def _leader(self, among: Callable[[Entrant], bool] = bool) -> Entrant | None:
        """The best that passes every check, has no flaw, and has faced the envelope."""
        contest, alone = self._contest, self._left_alone
        for count in itertools.count():
            ranked = list(filter(among, contest.ranked()))
            ranked = [x for x in ranked if contest.passes(x) and (count < _MOST_VETTED or x in self._vetted)]
            if not ranked:
                break
            leader = alone if alone in ranked and not self._is_worth_a_rule(ranked[0]) else ranked[0]
            if leader in self._vetted:
                return leader
            self._vetted.add(leader)
            leader.flaw = flaw(self._bench, leader.remedy)
            if not leader.flaw:
                contest.outlast(leader)
                contest.face_envelope(leader)
        return None

    def _is_worth_a_rule(self, entrant: Entrant) -> bool:
        contest, alone = self._contest, self._left_alone
        survives_more = len(contest.tripping(entrant)) < len(contest.tripping(alone))
        gain = alone.score(contest.checks) - entrant.score(contest.checks)
        return survives_more or entrant.gives_up_product < alone.gives_up_product or gain > _WORTH_A_RULE

    def _settles_for(self, entrant: Entrant | None) -> bool:
        return self._is_as_good_as_healthy(entrant) and self._confirm(entrant)

    def _is_as_good_as_healthy(self, entrant: Entrant | None) -> bool:
        """Then no wider search is needed."""
        bench, checks = self._bench, self._contest.checks
        if not entrant or self._contest.tripping(entrant) or entrant.gives_up_product:
            return False
        if entrant.only_buys_time(checks):
            return False
        errors = zip(entrant.errors(checks), bench.healthy_errors(), strict=True)
        if any(own > 1.5 * healthy + 0.02 for own, healthy in errors):
            return False
        sound = least_margin(trial for trials in bench.healthy_trials.values() for trial in trials)
        margin = entrant.margin([check for check in checks if check.is_named])
        return margin is None or sound is None or margin >= np.clip(sound / 2, THIN_MARGIN, AMPLE_MARGIN)

    def _variants(
        self, proposers: Sequence[Proposer], among: Callable[[Entrant], bool] = bool
    ) -> list[Candidate]:
        """The best with each change undone, if it passes; and random ones, most from the best parents."""
        contest, found = self._contest, dict[Entrant, Candidate]()
        makers = {each.remnant: Variants(self._bench, each, self._generator) for each in proposers}
        ranked = [(x, x.candidate) for x in contest.best_of_each_pairing() if x.candidate and among(x)]
        if not (ranked := [(entrant, each) for entrant, each in ranked if each.remnant in makers]):
            return []
        chances, others = 0.5 ** np.arange(len(ranked[:_PARENTS])), [x for _, x in ranked[: 3 * _PARENTS]]
        picks = self._generator.choice(len(chances), 4 * _VARIANTS, p=chances / chances.sum())
        parents = (ranked[pick] for pick in picks.tolist())
        children = (
            makers[x.remnant].of(x, entrant.worst(contest.checks).nearest, others) for entrant, x in parents
        )
        simpler = makers[others[0].remnant].simpler(others[0]) if contest.passes(ranked[0][0]) else ()
        for child in itertools.chain(simpler, children):
            if child and (new := contest.entrant(child)) and among(new) and not new.outcomes:
                found[new] = child
            if len(found) == _VARIANTS:
                break
        return list(found.values())

    def _confirm(self, entrant: Entrant | None) -> bool:
        if not entrant:
            return False
        found = confirm(
            self._bench, entrant.remedy, self._settings.fresh_seeds, self._contest.tripping(entrant)
        )
        if found.problem:
            entrant.refusal = found.problem
            self._contest.add(found.counterexamples)
        else:
            self._confirmed = entrant, found
        return not found.problem

    def _success(self, chosen: Entrant, found: Confirmation) -> Settled:
        bench, structure, seeds = self._bench, chosen.remedy.structure, self._settings.fresh_seeds
        bench.start_afresh()
        faults = [
            verdict.covered(bench, x, chosen, found.cases[x.name], self._alone[x.name], seeds)
            for x in bench.cases
        ]
        if structure and self._urgency.note:
            faults = [x.replace(note="; ".join(filter(None, (self._urgency.note, x.note)))) for x in faults]
        return Settled(
            faults=faults,
            attempts=list(attempts(bench, self._contest, chosen)),
            structure=structure and structure.replace(description=self._description(chosen)),
            after=bench.after,
            spares=chosen.remedy.spares,
            trouble=self._contest.trouble,
        )

    def _failure(self, note: str) -> Settled:
        bench, contest, seeds = self._bench, self._contest, self._settings.fresh_seeds
        faults = [
            verdict.not_covered(bench, x, self._left_alone, self._alone[x.name], note, seeds)
            for x in bench.cases
        ]
        return Settled(faults=faults, attempts=list(attempts(bench, contest, None)), trouble=contest.trouble)

    def _why_not(self) -> str:
        alone, tried = self._left_alone, sum(bool(x.outcomes) for x in self._contest.entrants.values()) - 1
        cause = alone.flaw or alone.refusal
        if not cause and (tripping := self._contest.tripping(alone)):
            cause = f"it trips under {', '.join(dict.fromkeys(check.scenario.name for check in tripping))}"
        none = f"none of the {tried} structures tried withstands it" if tried else "no structure is feasible"
        if self._contest.never_switches:
            none = "no rule fires, since the fault is not diagnosed in time"
        return f"without a switch, {cause}; {none}" if cause else none

    def _description(self, chosen: Entrant) -> str:
        """It warns of the valves that it brings in, if one with an interlock has lost its loop."""
        nominal, structure = self._bench.trial_set.configuration, chosen.configuration
        is_left = any(gate.output in nominal.steered - structure.steered for gate in structure.interlocks)
        valves = [x.tag for x in structure.plant.inputs if x.tag in structure.steered - nominal.steered]
        caution = f" No interlock acts on {', '.join(valves)}; add one." if is_left and valves else ""
        return f"For {', '.join(case.name for case in self._bench.cases)}.{caution}"
