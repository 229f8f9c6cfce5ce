"""Validation: each candidate structure passes or fails a campaign, with reasons."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from bumpless.commissioning import evaluation, records
from bumpless.commissioning.campaign import Campaign
from bumpless.commissioning.evaluation import Evaluator, Progress
from bumpless.commissioning.generic_trials import AT_REST
from bumpless.commissioning.records import FaultResult, Screens, Stability, Trial, Validation, Verdict
from bumpless.commissioning.stability import instability, why_not_linearised, without_faults
from bumpless.commissioning.trial_set import FaultTrials, TrialSet, with_defaults
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.measures.gains import NO_SCREENS, Gains
from bumpless.design.measures.interaction import rga
from bumpless.design.measures.signs import sign_problems
from bumpless.design.structures.analysis import analyze
from bumpless.model.errors import BumplessError, InputError, at_place
from bumpless.model.signals import Input, Output
from bumpless.reconfig.rules import Reconfigure
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import prepare
from bumpless.studies.fingerprint import model_fingerprint

_MOST_NAMED = 3


def validate(
    campaign: Campaign, *, workers: int | None = None, progress: Progress | None = None
) -> Validation:
    """Put each of the campaign's candidates through its screens, scenarios and faults.

    A candidate fails if it is unstable, or trips or misses a requirement in a fault-free scenario, or
    covers less of the faults than the campaign's `coverage`.
    """
    campaign = with_defaults(campaign)
    names = campaign.candidates or ((campaign.structure,) if campaign.structure else ())
    if not names:
        raise InputError('no structure is named; add candidates = ["…"]')
    with at_place("coverage"):
        coverage = evaluation.share(campaign.coverage)
    trial_sets = list({each.name: each for each in (TrialSet(campaign, name) for name in names)}.values())
    first = trial_sets[0]
    for each in trial_sets if campaign.scenarios is None else ():
        own = [scenario.name for scenario in each.scenarios]
        stepped = dict.fromkeys(x.name for other in trial_sets for x in other.scenarios if x.setpoints)
        each.skipped += [name for name in stepped if name not in own]
    evaluator = partial(
        Evaluator, first.plant, workers=workers, drawn=first.drawn
    )  # the draws are the campaign's
    healthy = evaluator(first.requirements, open_ended=campaign.scenarios is None)
    faulty = evaluator(first.fault_requirements, open_ended=campaign.fault_scenarios is None)

    fault_free = [scenario for trial_set in trial_sets for scenario in trial_set.scenarios]
    if campaign.diagnosers and fault_free:
        fault_free = with_rules(FaultTrials("", (), tuple(fault_free)), campaign.reconfigure) or fault_free
    cases = [(case, with_rules(case, campaign.reconfigure)) for each in trial_sets for case in each.faults]
    with_faults = [scenario for case, ruled in cases for scenario in (*case.scenarios, *ruled)]
    weight, seeds = len(fault_free) / (len(fault_free) + len(with_faults) or 1), range(campaign.seeds)
    report_progress = progress or (lambda done: None)
    trials = iter(healthy.trials(fault_free, seeds, lambda done: report_progress(weight * done)))
    fault_trials = iter(
        faulty.trials(with_faults, seeds, lambda done: report_progress(weight + (1 - weight) * done))
    )

    results = (
        fault_result(case, [next(fault_trials) for _ in case.scenarios], [next(fault_trials) for _ in ruled])
        for case, ruled in cases
    )
    verdicts = [
        _verdict(each, [next(trials) for _ in each.scenarios], [next(results) for _ in each.faults], coverage)
        for each in trial_sets
    ]
    return Validation(campaign=campaign, candidates=verdicts, model=model_fingerprint(first.plant))


def with_rules(case: FaultTrials, rules: Sequence[Reconfigure]) -> list[Scenario]:
    """The case's scenarios with the rules that can fire in them; none if there are none.

    With diagnosers those are all the rules, since a false alarm or a wrong name can fire any.
    """
    plant = prepare(case.scenarios[0]).plant
    with at_place("reconfigure"):
        parts = [{plant.find(name, Input, Output).tag for name in rule.when} for rule in rules]
    may_err = bool(case.scenarios[0].diagnosers)
    applying = [x for x, needed in zip(rules, parts, strict=True) if may_err or needed <= set(case.parts)]
    scenarios = [scenario.replace(reconfigure=applying) for scenario in case.scenarios if applying]
    for scenario in scenarios:
        prepare(scenario)
    return scenarios


def fault_result(
    case: FaultTrials,
    unreconfigured: Sequence[Trial],
    reconfigured: Sequence[Trial],
    least_share: float = 1.0,
) -> FaultResult:
    """A fault is covered if at least this share of the runs passes in each of its scenarios.

    If a run could not be computed then it is not, and the note says why.
    """
    deciding = reconfigured or unreconfigured
    unknown = evaluation.uncomputed(deciding)
    return FaultResult(
        fault=case.name,
        parts=case.parts,
        covered=not unknown and all(trial.passed >= least_share * trial.runs - 1e-9 for trial in deciding),
        structure=max(deciding, key=lambda trial: trial.passed).structure,
        unreconfigured=unreconfigured,
        reconfigured=reconfigured,
        note=next(
            iter([f"{trial.name} {trial.problem}" for trial in unknown] or evaluation.unsettled(deciding)), ""
        ),
    )


def _verdict(trial_set: TrialSet, trials: list[Trial], faults: list[FaultResult], coverage: float) -> Verdict:
    gains, (stability, remarks) = _gains(trial_set), _stability(trial_set)
    screens = _screens(gains) if gains and gains.stable else None
    failures = [
        f"{trial.name}: {trial.problem} ({trial.runs - trial.passed} of {trial.runs} runs)"
        for trial in trials
        if trial.problem
    ]
    if stability and not stability[0].stable:
        failures.append(instability(stability[0], trial_set.plant, blocks=trial_set.configuration.blocks))
    if trial_set.campaign.scenarios is None and any(x.name == AT_REST and x.problem for x in trials):
        blameless = "the plant also fails at rest, with no fault"
        faults = [x if x.covered or x.note else x.replace(note=blameless) for x in faults]
    uncovered = [f"{x.fault} ({x.note})" if x.note else x.fault for x in faults if not x.covered]
    if len(faults) - len(uncovered) < coverage * len(faults) - 1e-9:
        failures.append(f"must cover {coverage:.0%} of the faults, but does not cover {', '.join(uncovered)}")

    thin = [t for t in trials if not t.problem and t.margin is not None and t.margin < records.THIN_MARGIN]
    warnings = [f"thin margin in {trial.name}: {evaluation.nearest_approach(trial)}" for trial in thin]
    warnings += evaluation.unsettled(trials)
    if drifting := [fault for fault in faults if fault.covered and fault.note]:
        likewise = f". Likewise with {', '.join(x.fault for x in drifting[1:])}" if drifting[1:] else ""
        warnings.append(f"with {drifting[0].fault}, {drifting[0].note}{likewise}")
    if gains and not gains.stable:
        warnings.append(NO_SCREENS)
        with suppress(BumplessError):
            warnings += sign_problems(gains, rga(gains))
    if screens and not screens.passes:
        worst = min(zip(screens.relative_gains, screens.pairs, strict=True))
        warnings.append(
            f"fails the steady-state screen: least relative gain {worst[0]:.2g} ({'–'.join(worst[1])}), "
            f"Niederlinski index {screens.niederlinski:.3g}"
        )
    if stability and stability[0].stable and (fragile := [x.loop_out for x in stability if not x.stable]):
        warnings.append(f"unstable with the loop on {' or '.join(fragile)} in manual")
    warnings += remarks
    if stability:  # or else the remarks say as much of every trial
        warnings += _untested_ends(trials, faults)
    if unknown := {
        x.fault: found
        for x in faults
        if (found := evaluation.uncomputed((*x.reconfigured, *x.unreconfigured)))
    }:
        (first, (trial, *_)), *others = unknown.items()
        likewise = f". Likewise with {', '.join(name for name, _ in others)}" if others else ""
        warnings.append(f"with {first}, {trial.name} {trial.problem}{likewise}")
    warnings += trial_set.configuration.warnings.values()
    warnings += [*trial_set.misleading.values(), *trial_set.notes, *trial_set.sampling_warnings()]
    if trial_set.skipped:
        warnings.append(f"skipped {', '.join(trial_set.skipped)}, for want of the set point")
    return Verdict(
        name=trial_set.name,
        verdict="fail" if failures else "pass",
        reasons=failures or warnings,
        warnings=warnings,
        screens=screens,
        stability=stability,
        scenarios=trials,
        faults=faults,
    )


def _untested_ends(trials: list[Trial], faults: list[FaultResult]) -> list[str]:
    """One warning for all the trials that count as passed, but have no linear model where they end."""
    named = [(trial.name, trial) for trial in trials]
    named += [(f"{trial.name} with {x.fault}", trial) for x in faults if x.covered for trial in x.trials]
    if not (names := [f'"{name}"' for name, trial in named if evaluation.rests_on_its_runs(trial)]):
        return []
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return [
        f"no steady state with a linear model was found at the end of {', '.join(names[:_MOST_NAMED])}{more},"
        " so the stability there rests on the runs alone; a slow instability would show only in a longer run"
    ]


def _gains(trial_set: TrialSet) -> Gains | None:
    """The gains with the structure's loops on the diagonal; None for decouplers and ratio schemes."""
    pairs = [(loop.cv, loop.mv) for loop in trial_set.loops]
    if not pairs:
        return None
    outputs, inputs = zip(*pairs, strict=True)
    signals = {"outputs": outputs, "inputs": inputs, "disturbances": ()}
    # The gains are best taken where the candidate's own loops bring the plant to rest.
    closed = Structure(base=STABILISING, loops=trial_set.loops)
    return trial_set.gains(closed, open=inputs, **signals) or trial_set.gains(STABILISING, **signals)


def _screens(gains: Gains) -> Screens | None:
    pairs = list(zip(gains.outputs, gains.inputs, strict=True))
    try:
        found = analyze(gains, pairs)
    except BumplessError:
        return None
    measures = {"niederlinski": found.niederlinski, "mu": found.mu, "dic": found.dic}
    relative_gains = found.rga.diagonal().tolist()
    return Screens(pairs=pairs, relative_gains=relative_gains, passes=found.screens["dic"], **measures)


def _stability(trial_set: TrialSet) -> tuple[list[Stability], list[str]]:
    """The stability with all loops closed and with each in manual, and any warnings about it."""
    configuration = trial_set.configuration
    loops = [block.output for block in configuration.blocks if isinstance(block, Loop)]
    if not (closed := without_faults(trial_set.at_rest, configuration, frozenset())):
        cause = why_not_linearised(trial_set.at_rest, configuration)
        return [], [f"its stability rests on the scenarios alone, since {cause}"]
    opened = (without_faults(trial_set.at_rest, configuration, frozenset({loop})) for loop in loops)
    found = [closed, *filter(None, opened)]
    warnings = [f"its linear stability is uncertain: {rest.doubt}" for rest in found if rest.doubt]
    warnings += [
        f"{name} rests at its limit, {limit:g}, so only a scenario that moves it from there tests its tuning"
        for name, limit in closed.at_limits.items()
    ]
    warnings += [f"its stability is that of the overriding loop, since {text}" for text in closed.overrides]
    return [rest.stability for rest in found], list(dict.fromkeys(warnings))
