"""Compares candidates on the nonlinear plant, and spends few runs on those that do badly."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import NamedTuple

from bumpless.commissioning.evaluation import EvaluatedRun
from bumpless.commissioning.generic_trials import signal_scale
from bumpless.commissioning.hardening.bench import Bench, Check, Remedy
from bumpless.commissioning.hardening.candidates.proposals import Candidate
from bumpless.commissioning.hardening.envelope import QUALIFYING_RUNS, longest
from bumpless.commissioning.hardening.remnant import failed_parts, in_control
from bumpless.commissioning.records import THIN_MARGIN, least_margin
from bumpless.commissioning.tuning import numerical_trouble
from bumpless.controllers.configuration import Configuration
from bumpless.design.synthesis.repairing import Pair
from bumpless.model.errors import BumplessError
from bumpless.model.signals import Output
from bumpless.model.units import parse_time
from bumpless.results.records import Bound
from bumpless.simulation.preparation import prepare

FAILS = 1000.0
"""No candidate that passes scores as much."""
# What adds to a score. The first two multiply logarithms, so a tenth more error in the product adds 0.4.
_ERROR, _MARGIN, _OFF_SPECIFICATION = 4.0, 0.7, 3.0
_CHANGE, _SIGNAL_GIVEN_UP, _PRODUCT_GIVEN_UP, _UPSET_GIVEN_UP = 0.05, 0.1, 0.8, 1.0
_UNSETTLED, _STRAYING, _FRAGILITY, _THIN = 0.3, 0.3, 3.0, 10.0
_LEAST_ERROR, _GOOD = 0.02, 0.7  # of a scale; of the healthy error
_SAFE_MARGIN, _AMPLE_MARGIN = 0.25, 0.9  # of the room to a limit; beyond the first, the product counts more
_STAGES = ((2, 14), (5, 6))  # after so many tests, so many candidates stay in
_PROGRESS = 0.15  # of a run's duration
_MOST_UPSETS, _NEW_UPSETS, _LEADERS, _FEWEST_NAMED = 8, 4, 8, 3


def _loss(error: float) -> float:
    """A share of an error counts for more once the product is off specification, at about one scale."""
    return math.log(error + _LEAST_ERROR) + _OFF_SPECIFICATION * math.log1p(error)


class Outcome(NamedTuple):
    passes: bool
    shortfall: float
    margin: float | None
    errors: tuple[float, ...]
    """Of the product's signals, in their scales."""
    straying: float
    """The same for the controlled signals that have lost their sensors."""
    is_unsettled: bool
    nearest: Bound | None
    has_switched: bool


@dataclass(eq=False)
class Entrant:
    candidate: Candidate | None
    """None leaves the plant as it is."""
    remedy: Remedy
    configuration: Configuration
    gives_up: tuple[str, ...]
    gives_up_product: int
    good_errors: Sequence[float]
    """Of the product. Less than these earns nothing."""
    outcomes: dict[Check, Outcome] = field(default_factory=dict)
    flaw: str = ""
    """Why it cannot be chosen, however its runs go."""
    refusal: str = ""
    """Why fresh runs have refused it."""

    def score(self, checks: Sequence[Check]) -> float:
        """The less the better."""
        needed = [self.outcomes[check] for check in checks if not check.is_optional]
        changes, fragility = (self.candidate.changes, self.candidate.fragility) if self.candidate else (0, 0)
        if self.flaw or self.refusal or not all(outcome.passes for outcome in needed):
            return FAILS + bool(self.flaw) * len(needed) + sum(x.shortfall for x in needed) + changes / 1000
        margin = _AMPLE_MARGIN if (least := least_margin(needed)) is None else least
        errors = zip(self.errors(checks), self.good_errors, strict=True)
        return (
            _ERROR * fmean([_loss(max(x, good)) for x, good in errors] or [0.0])
            - _MARGIN * (math.log(min(max(margin, 0.01), _SAFE_MARGIN)) + min(margin, _AMPLE_MARGIN))
            + _THIN * max(2 * THIN_MARGIN - margin, 0)
            + _UPSET_GIVEN_UP * sum(not self.outcomes[check].passes for check in checks)
            + _SIGNAL_GIVEN_UP * len(self.gives_up)
            + _PRODUCT_GIVEN_UP * self.gives_up_product
            + _STRAYING * math.log1p(10 * self.straying(checks))
            + _UNSETTLED * any(outcome.is_unsettled for outcome in needed)
            + _CHANGE * changes
            + _FRAGILITY * fragility
        )

    def errors(self, checks: Sequence[Check]) -> list[float]:
        """The mean error of each of the product's signals in the named scenarios."""
        return [
            fmean(each) for each in zip(*(self.outcomes[x].errors for x in checks if x.is_named), strict=True)
        ]

    def straying(self, checks: Sequence[Check]) -> float:
        return fmean(self.outcomes[check].straying for check in checks if check.is_named)

    def only_buys_time(self, checks: Sequence[Check]) -> bool:
        """Whether most of its named runs end on their way to a limit. Noise can mimic that in a few."""
        return fmean(self.outcomes[check].is_unsettled for check in checks if check.is_named) > 0.5

    def margin(self, checks: Sequence[Check]) -> float | None:
        return least_margin(self.outcomes[x] for x in checks if not x.is_optional and x in self.outcomes)

    def worst(self, checks: Sequence[Check]) -> Outcome:
        """The outcome that most needs improving."""
        relevant = [self.outcomes[x] for x in checks if not (x.is_optional and self.outcomes[x].passes)]
        return min(relevant, key=lambda outcome: (outcome.passes, -outcome.shortfall, outcome.margin or 0.0))


class Contest:
    """All face the same checks: the named scenarios, their corners, and what has since tripped a leader."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self.entrants = bench, dict[Remedy, Entrant]()
        stated = [scenario for case in bench.cases for scenario in case.scenarios]
        named = [bench.trial_set.drawn(scenario, run) for run, scenario in enumerate(stated)]
        several = [x for x in stated if len(x.disturbances) + len(x.setpoints) > 1]
        runs = itertools.count(len(named))
        self.checks = [Check(scenario, is_named=True) for scenario in named]
        self.checks += [Check(corner) for scenario in several for corner in bench.corners(scenario, runs)]
        self._upsets = [
            Check(bench.upset(case, upset, run % QUALIFYING_RUNS), False, not bench.keeps_authority, case)
            for case in bench.cases
            for run, upset in enumerate(bench.envelope)
        ]
        self._good_errors = [
            _GOOD * error if math.isfinite(error) else 0.0 for error in bench.healthy_errors()
        ]
        self.trouble = ""
        """Why some runs could not be computed."""

    def entrant(self, candidate: Candidate | None) -> Entrant | None:
        """None if its structure cannot run."""
        try:
            remedy = candidate.remedy if candidate else Remedy()
            if remedy not in self.entrants:
                prepared = prepare(self._bench.installed(self.checks[0].scenario, remedy))
                configuration = self._bench.in_force(prepared)
                kept = set(in_control(configuration, *failed_parts(self._bench.plant, self._bench.faults)))
                kept -= candidate.loosely_inferred if candidate else set()
                gives_up = tuple(name for name in self._bench.controlled if name not in kept)
                product = len({*gives_up} & {*self._bench.trial_set.product})
                self.entrants[remedy] = Entrant(
                    candidate, remedy, configuration, gives_up, product, self._good_errors
                )
        except BumplessError:
            return None
        return self.entrants[remedy]

    def race(self, candidates: Iterable[Candidate | None]) -> None:
        """Successive halving: the hardest checks come first, and only the best go on to the others."""
        running = [x for x in dict.fromkeys(map(self.entrant, candidates)) if x and not x.outcomes]
        if not running:
            return
        checks, leaders, bench = self._hardest_first(), self.ranked()[:_LEADERS], self._bench
        bench.strict.expect([bench.stressed(checks[0].scenario, entrant.remedy) for entrant in leaders])
        for count, kept in _STAGES:
            if len(running) > kept and len(checks) > count:
                self._run(running, checks[:count])
                running = sorted(running, key=lambda entrant: entrant.score(checks[:count]))[:kept]
                if leaders[1:] and leaders[1].score(checks) < FAILS:
                    running = [entrant for entrant in running if entrant.score(checks[:count]) < FAILS]
        self._run(running, checks)

    def ranked(self) -> list[Entrant]:
        """Those that have faced every check, the best first."""
        whole = (x for x in self.entrants.values() if all(check in x.outcomes for check in self.checks))
        return sorted(whole, key=lambda entrant: entrant.score(self.checks))

    def best_of_each_pairing(self) -> list[Entrant]:
        best: dict[object, Entrant] = {}
        for entrant in self.ranked():
            if candidate := entrant.candidate:
                best.setdefault((candidate.remnant, frozenset(x.pair for x in candidate.design)), entrant)
        return list(best.values())

    @property
    def never_switches(self) -> bool:
        """Whether rules have been tried, and none has fired."""
        tried = [outcome for x in self.entrants.values() if x.candidate for outcome in x.outcomes.values()]
        return bool(tried) and not any(outcome.has_switched for outcome in tried)

    def has_stalled(self, best: Entrant, earlier: Entrant) -> bool:
        """Whether the best still fails, and is hardly better than an earlier best."""
        if self.passes(best) or earlier not in self.ranked():
            return False
        return best.score(self.checks) > earlier.score(self.checks) - _PROGRESS

    def passes(self, entrant: Entrant) -> bool:
        return all(check in entrant.outcomes for check in self.checks) and entrant.score(self.checks) < FAILS

    def face_envelope(self, entrant: Entrant) -> None:
        """The worst of the upsets that trip it become checks for all."""
        self._run([entrant], self._upsets)
        new = [check for check in self.tripping(entrant) if check not in self.checks]
        room = _MOST_UPSETS - sum(check.is_optional for check in self.checks)
        self.add(new[: _NEW_UPSETS if self._bench.keeps_authority else min(_NEW_UPSETS, room)])

    def outlast(self, entrant: Entrant) -> None:
        """If its loops are too slow for the checks, the named scenarios join them at a greater length."""
        bench, unit = self._bench, self._bench.plant.time_unit
        longer = [bench.lengthened(check.scenario, entrant.remedy) for check in self.checks if check.is_named]
        needed, present = (
            parse_time(longest(each, unit).duration, unit)
            for each in (longer, [x.scenario for x in self.checks])
        )
        if needed > 2 * present:
            self.add([Check(scenario) for scenario in longer])

    def average_out_noise(self) -> None:
        """Repeat the named scenarios on other noise, if they are too few to tell close rivals apart."""
        bench, missing = self._bench, _FEWEST_NAMED - sum(check.is_named for check in self.checks)
        if bench.is_random and missing > 0:
            stated = [scenario for case in bench.cases for scenario in case.scenarios]
            runs = bench.fresh(-(-missing // len(stated)))
            self.add([Check(bench.trial_set.drawn(x, run), is_named=True) for run in runs for x in stated])

    def tripping(self, entrant: Entrant) -> list[Check]:
        """The upsets of the envelope that it is known not to survive."""
        return [x for x in self._upsets if x in entrant.outcomes and not entrant.outcomes[x].passes]

    def add(self, checks: Sequence[Check]) -> None:
        """The leaders face them at once."""
        leaders = self.ranked()[:_LEADERS]
        self.checks += checks
        self._run(leaders, checks)

    def doubts(self) -> dict[Pair, float]:
        """By pair, how much the next linear search should shun it, for having been in designs that failed."""
        tried, failed = Counter[Pair](), Counter[Pair]()
        for entrant in self.entrants.values():
            pairs = [loop.pair for loop in entrant.candidate.design] if entrant.candidate else []
            tried.update(pairs)
            if any(not (x.passes or check.is_optional) for check, x in entrant.outcomes.items()):
                failed.update(pairs)
        return {
            pair: 0.3 * max(0, 4 * failed[pair] - 3 * count) / (count + 3) for pair, count in tried.items()
        }

    def _hardest_first(self) -> list[Check]:
        """By failures, and then by margins. The first must be passed, and the first two hold a named one."""

        def hardness(check: Check) -> tuple[float, float]:
            seen = [x.outcomes[check] for x in self.entrants.values() if check in x.outcomes]
            return fmean([not x.passes for x in seen] or [0.0]), -fmean(
                [x.margin or 0.0 for x in seen] or [1.0]
            )

        ordered = sorted(self.checks, key=hardness, reverse=True)
        first = next(check for check in ordered if not check.is_optional)
        named = [x for x in ordered if x.is_named and x is not first]
        return list(dict.fromkeys([first, *named[-1:], *ordered]))

    def _run(self, entrants: Sequence[Entrant], checks: Sequence[Check]) -> None:
        bench = self._bench
        todo = [(entrant, check) for check in checks for entrant in entrants if check not in entrant.outcomes]
        if not todo:
            return
        runs = bench.face(
            [replace(x, scenario=bench.stressed(x.scenario, entrant.remedy)) for entrant, x in todo]
        )
        self.trouble = self.trouble or numerical_trouble(runs)
        for (entrant, check), run in zip(todo, runs, strict=True):
            entrant.outcomes[check] = self._outcome(run)

    def _outcome(self, run: EvaluatedRun) -> Outcome:
        bench, finished = self._bench, run.finished

        def error(tag: str) -> float:
            return finished.scores[f"iae_{tag}"] / signal_scale(bench.plant, tag) / (finished.end_time or 1.0)

        sensors = (x for x in bench.parts if isinstance(bench.plant.signals[x], Output))
        lost = (x for x in sensors if x in bench.controlled and x not in bench.trial_set.product)
        has_switched = any(event.kind == "switch" for event in finished.events)
        errors, straying = tuple(map(error, bench.trial_set.product)), sum(map(error, lost))
        return Outcome(
            not run.problem,
            run.shortfall,
            run.margin,
            errors,
            straying,
            bool(run.heading),
            run.bound,
            has_switched,
        )
