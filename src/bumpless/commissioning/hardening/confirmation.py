"""Decides whether a remedy covers its faults, on runs that the search never saw."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from bumpless.commissioning.evaluation import EvaluatedRun
from bumpless.commissioning.hardening.bench import Bench, Check, Remedy, healthy
from bumpless.commissioning.hardening.remnant import failed_parts
from bumpless.commissioning.records import Trial
from bumpless.commissioning.stability import Rest, instability, where_it_ends, with_its_faults, without_faults
from bumpless.commissioning.trial_set import FaultTrials
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.loop import Loop
from bumpless.reconfig.shared_targets import lines_of
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import PreparedRun, prepare

UNREGULATED = "nothing regulates"
DRAWS_PER_SEED = 3  # no trip in 300 runs bounds the risk by 1 %
_FIRST_LOOK, _COUNTEREXAMPLES = 48, 2


@dataclass
class CaseEvidence:
    trials: Sequence[Trial] = ()
    drawn: Trial | None = None
    envelope: Trial | None = None
    cannot_survive: tuple[str, ...] = ()


@dataclass
class Confirmation:
    """It ends at the first sign that the remedy fails."""

    cases: dict[str, CaseEvidence] = field(default_factory=dict)
    problem: str = ""
    counterexamples: list[Check] = field(default_factory=list)


def confirm(bench: Bench, remedy: Remedy, fresh_seeds: int, tripping: Sequence[Check] = ()) -> Confirmation:
    """`tripping` are the upsets of the envelope that it is known not to survive."""
    bench.start_afresh()
    found, count = (
        Confirmation({case.name: CaseEvidence() for case in bench.cases}),
        DRAWS_PER_SEED * fresh_seeds,
    )
    for case in bench.cases:
        named = zip(itertools.cycle(case.scenarios), bench.fresh(max(count, len(case.scenarios))))
        drawn = [bench.variations.drawn(bench.trial_set.drawn(*each)) for each in named]
        runs = _until_one_trips(bench, remedy, drawn, excuse=False)
        found.cases[case.name].drawn = bench.lenient.summary(
            runs, "the named scenarios at drawn sizes and times"
        )
        if _refute(found, drawn, runs):
            return found
    for case in bench.cases if bench.envelope else ():
        known = {x.scenario.name for x in tripping if x.case is case}
        if _face_envelope(bench, remedy, case, count, known, found):
            return found
    for case in bench.cases:
        trials = bench.trials([bench.installed(x, remedy) for x in case.scenarios], bench.fresh(fresh_seeds))
        found.cases[case.name].trials = trials
        for scenario, trial in zip(case.scenarios, trials, strict=True):
            if trial.problem:
                found.problem = f"{trial.name} {trial.problem}"
                found.counterexamples.append(
                    Check(bench.trial_set.drawn(scenario, trial.replay.run), is_named=True)
                )
    return found


def _face_envelope(
    bench: Bench, remedy: Remedy, case: FaultTrials, count: int, known: set[str], found: Confirmation
) -> bool:
    """Whether that refutes it."""
    evidence, left = found.cases[case.name], [x for x in bench.envelope if x.name not in known]
    numbered = zip(itertools.cycle(left), bench.fresh(max(count, len(left))))
    drawn = [bench.variations.drawn(bench.upset(case, upset, run)) for upset, run in numbered]
    if bench.keeps_authority:
        runs = _until_one_trips(bench, remedy, drawn, excuse=True)
    else:
        runs = _runs(bench, remedy, drawn, excuse=True)
    known = known | {run.finished.prepared.scenario.name for run in runs if run.problem}
    evidence.cannot_survive = tuple(upset.name for upset in bench.envelope if upset.name in known)
    if not bench.keeps_authority:
        runs = [run for run in runs if run.finished.prepared.scenario.name not in known]
    evidence.envelope = bench.lenient.summary(runs, "the envelope") if runs else None
    return _refute(found, drawn, runs)


def _until_one_trips(
    bench: Bench, remedy: Remedy, drawn: Sequence[Scenario], *, excuse: bool
) -> list[EvaluatedRun]:
    runs = _runs(bench, remedy, drawn[:_FIRST_LOOK], excuse=excuse)
    if not any(run.problem for run in runs):
        runs += _runs(bench, remedy, drawn[_FIRST_LOOK:], excuse=excuse)
    return runs


def _runs(bench: Bench, remedy: Remedy, drawn: Sequence[Scenario], *, excuse: bool) -> list[EvaluatedRun]:
    """`excuse` leaves out the runs that trip without the fault too."""
    drawn = [bench.lengthened(scenario, remedy) for scenario in drawn]
    runs = bench.sample([bench.stressed(scenario, remedy) for scenario in drawn])
    tripped = [at for at, run in enumerate(runs) if run.problem and excuse]
    again = bench.sample([healthy(drawn[at]) for at in tripped])
    excused = {at for at, run in zip(tripped, again, strict=True) if run.problem}
    return [run for at, run in enumerate(runs) if at not in excused]


def _refute(found: Confirmation, drawn: Sequence[Scenario], runs: Sequence[EvaluatedRun]) -> bool:
    by_number = {scenario.run: scenario for scenario in drawn}
    for run in sorted((x for x in runs if x.problem), key=lambda x: x.completed_share)[:_COUNTEREXAMPLES]:
        scenario = run.finished.prepared.scenario
        found.problem = found.problem or f"{scenario.name}, at a drawn size and time, {run.problem}"
        found.counterexamples.append(
            Check(by_number[scenario.run].model_copy(update={"duration": scenario.duration}))
        )
    return bool(found.problem)


def flaw(bench: Bench, remedy: Remedy) -> str:
    """What rules a remedy out although no run may show it: a level left alone, or a slow instability."""
    estimated = {observer.estimates for observer in remedy.observers}
    for scenario in (scenario for case in bench.cases for scenario in case.scenarios):
        prepared = prepare(bench.installed(scenario, remedy))
        structure = bench.in_force(prepared)
        rests = [rest for find in (with_its_faults, where_it_ends) if (rest := find(prepared, structure))]
        if levels := _unregulated(bench, prepared, estimated, rests[-1] if rests else None):
            return f"{UNREGULATED} {' or '.join(levels)}, which integrates"
        if levels := [x for x in bench.inventories if x not in _held(bench, structure)]:
            return f"{UNREGULATED} {' or '.join(levels)}, which can trip both high and low"
        if remedy.structure and (unstable := [x.stability for x in rests if not x.stability.stable]):
            return f"it is {instability(unstable[0], bench.plant)}"
    return ""


def integrating(bench: Bench) -> list[str]:
    """The levels that would drift if the plant's first structure were left as the faults leave it."""
    prepared = prepare(bench.cases[0].scenarios[0])
    return _unregulated(bench, prepared, set(), with_its_faults(prepared, bench.in_force(prepared)))


def _held(bench: Bench, structure: Configuration) -> set[str]:
    """The outputs that a loop still controls, through their own reading, a spare or an estimate."""
    idle, lines = structure.idle(*failed_parts(bench.plant, bench.faults)), lines_of(structure)
    loops = (x for x in structure.blocks if isinstance(x, Loop) and x.mv not in idle)
    return {lines[loop.cv].sensor for loop in loops if loop.cv in lines}


def _unregulated(bench: Bench, prepared: PreparedRun, estimated: set[str], rest: Rest | None) -> list[str]:
    structure, nominal = bench.in_force(prepared), bench.trial_set.configuration

    def drifting(rest: Rest) -> list[str]:
        return [*rest.unheld(prepared), *(tag for tag in rest.unlimited_levels if tag in bench.controlled)]

    if rest:
        return [tag for tag in drifting(rest) if tag not in estimated]
    # Without a steady state, the levels are those that drift in the nominal one once their loops are open.
    held, lines = _held(bench, structure), lines_of(nominal)
    out = frozenset(
        x.mv
        for x in nominal.blocks
        if isinstance(x, Loop) and x.cv in lines and lines[x.cv].sensor not in held
    )
    rest = without_faults(bench.trial_set.at_rest, nominal, out)
    return [tag for tag in drifting(rest) if tag not in held] if rest else []
