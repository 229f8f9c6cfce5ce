"""What a plan says of each fault, once its remedy is chosen."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from bumpless.commissioning.evaluation import LEAST_SHARE, uncomputed
from bumpless.commissioning.generic_trials import signal_scale
from bumpless.commissioning.hardening import reach
from bumpless.commissioning.hardening.bench import AS_IT_IS, Bench, Remedy, healthy
from bumpless.commissioning.hardening.confirmation import CaseEvidence, integrating
from bumpless.commissioning.hardening.contest import Entrant
from bumpless.commissioning.hardening.lasting import lasting
from bumpless.commissioning.hardening.remnant import failed_parts, in_control, readings_lost
from bumpless.commissioning.records import FaultVerdict, Sacrifice, Trial
from bumpless.commissioning.settling.endless import drifts
from bumpless.commissioning.trial_set import FaultTrials
from bumpless.commissioning.validation import fault_result
from bumpless.reconfig.spares import joined
from bumpless.simulation.preparation import prepare

CONFIDENCE = 0.95
# The mean error that a fault may add to a signal which is still said to be controlled.
_STRAYING, _FAR_OFF = 0.2, 1.0  # in scales: for the product or a replaced sensor, and for any other signal
_SHORTFALL = 0.25  # of a move of its set point


def covered(
    bench: Bench,
    case: FaultTrials,
    chosen: Entrant,
    evidence: CaseEvidence,
    alone: Sequence[Trial],
    fresh_seeds: int,
) -> FaultVerdict:
    """`alone` are the trials without any rule."""
    remedy, has_rule = chosen.remedy, bool(chosen.remedy.structure or bench.others.reconfigure)
    trials = (alone, evidence.trials) if has_rule else (evidence.trials, ())
    holds_for, followed_for, limit = lasting(bench, case, remedy, fresh_seeds)
    if holds_for is None and _never_settles(bench, remedy, evidence.trials):
        holds_for = followed_for
    needs_switch = remedy.structure and any(trial.problem for trial in alone)
    deciding = [evidence.drawn, *([evidence.envelope] if bench.keeps_authority else [])]
    rules = bench.installed(case.scenarios[0], remedy).reconfigure
    given_up = {limit, *_given_up(bench, case, chosen), *_straying(bench, case, evidence.trials)}
    given_up.update(chosen.candidate.loosely_inferred if chosen.candidate else ())
    result = fault_result(case, *trials, LEAST_SHARE)
    notes = (result.note, *_not_following(bench, case, remedy, given_up))
    return FaultVerdict(
        **dict(result) | {"note": "; ".join(filter(None, notes))},
        spares=_spares_in_use(bench, chosen),
        needs_diagnosis_within=min((rule.after for rule in rules if rule.after is not None), default=None),
        gives_up=[name for name in bench.controlled if name in given_up],
        sacrifices=list(_sacrifices(bench, case, evidence.trials)),
        holds_for=holds_for,
        followed_for=followed_for,
        latest_switch=reach.latest_switch(bench, case, remedy, fresh_seeds) if needs_switch else None,
        positions=reach.positions(bench, case, remedy, fresh_seeds),
        drawn=evidence.drawn,
        envelope=evidence.envelope,
        cannot_survive=evidence.cannot_survive,
        risk=max(risk_bound(trial) for trial in deciding if trial),
    )


def not_covered(
    bench: Bench, case: FaultTrials, left_alone: Entrant, alone: Sequence[Trial], note: str, fresh_seeds: int
) -> FaultVerdict:
    holds_for, followed_for, _ = lasting(bench, case, AS_IT_IS, fresh_seeds)
    result = fault_result(case, alone, (), LEAST_SHARE)
    is_unknown = bool(uncomputed(alone))
    if result.covered and (sharing := [other.name for other in bench.cases if other is not case]):
        note = f"its named scenarios pass, but one rule must also serve {' and '.join(sharing)}; {note}"
    return FaultVerdict(
        **dict(result) | {"covered": False, "note": result.note if is_unknown else note},
        gives_up=_given_up(bench, case, left_alone),
        holds_for=holds_for,
        followed_for=None
        if holds_for is None
        else followed_for,  # that it never trips does not mean it settles
    )


def _never_settles(bench: Bench, remedy: Remedy, trials: Sequence[Trial]) -> bool:
    """Whether a level rests on an estimate, which nothing corrects, or a drift goes on moving the plant."""
    estimated = {observer.estimates for observer in bench.observers(remedy)}
    if estimated and not estimated.isdisjoint(integrating(bench)):
        return True
    prepared = prepare(trials[0].replay)
    return bool(readings_lost(bench.in_force(prepared), drifts(prepared)))


def _spares_in_use(bench: Bench, chosen: Entrant) -> list[str]:
    """Without a rule of its own, a pair of faults may rest on the spare of either."""
    used = {name for block in chosen.configuration.blocks for name in (*block.inputs, block.output)}
    return [spare.name for spare in joined(chosen.remedy.spares, bench.others.spares) if spare.name in used]


def _given_up(bench: Bench, case: FaultTrials, entrant: Entrant) -> list[str]:
    """By this case's own faults. A loop goes on with a sensor that is merely wrong, or a weak valve."""
    faults = prepare(case.scenarios[0]).faults
    lost = [fault.target for fault in faults if fault.kind == "sensor_loss"]
    kept = in_control(entrant.configuration, lost, failed_parts(bench.plant, faults)[1])
    return [name for name in bench.controlled if name not in kept]


def risk_bound(trial: Trial) -> float:
    """Clopper and Pearson's upper bound on the share of the runs that fail."""
    from scipy.special import betaincinv

    bound = betaincinv(trial.runs - trial.passed + 1, trial.passed, CONFIDENCE) if trial.passed else 1.0
    return float(f"{bound:.3g}")


def _straying(bench: Bench, case: FaultTrials, trials: Sequence[Trial]) -> Iterator[str]:
    """Signals whose loop is saturated, gives way, or has a poor stand-in for its sensor."""
    for trial, sound in zip(trials, bench.healthy_trials[case.name], strict=True):
        for tag in trial.iae.keys() & sound.iae.keys():
            allowed = _STRAYING if tag in (*bench.trial_set.product, *bench.parts) else _FAR_OFF
            if bench.mean_error(trial, tag) - bench.mean_error(sound, tag) > allowed * signal_scale(
                bench.plant, tag
            ):
                yield tag


def _not_following(bench: Bench, case: FaultTrials, remedy: Remedy, given_up: set[str]) -> Iterator[str]:
    """A note for each signal of the product that falls well short of a move of its own set point."""
    moves = [x for x in bench.envelope if x.is_setpoint and x.signal in {*bench.trial_set.product} - given_up]
    scenarios = [bench.upset(case, move, 0) for move in moves]
    runs = bench.lenient.run([*(bench.installed(x, remedy) for x in scenarios), *map(healthy, scenarios)])
    for move, own, sound in zip(moves, runs, runs[len(moves) :], strict=False):
        added = own.finished.scores[f"iae_{move.signal}"] - sound.finished.scores[f"iae_{move.signal}"]
        if not own.problem and added > _SHORTFALL * abs(move.change) * own.finished.end_time:
            direction = "upwards" if move.change > 0 else "downwards"
            yield f"{move.signal} does not follow its set point {direction}"


def _sacrifices(bench: Bench, case: FaultTrials, trials: Sequence[Trial]) -> Iterator[Sacrifice]:
    pairs = [x for x in zip(bench.healthy_trials[case.name], trials, strict=True) if x[0].iae and x[1].iae]
    for tag in bench.trial_set.product if pairs else ():
        healthy, planned = (
            fmean(bench.mean_error(x, tag) for x in side) for side in zip(*pairs, strict=True)
        )
        yield Sacrifice(
            name=tag, unit=bench.plant.signals[tag].unit, healthy=_short(healthy), planned=_short(planned)
        )
    for total in bench.plant.totals if pairs else ():
        healthy, planned = (fmean(x.totals[total.name] for x in side) for side in zip(*pairs, strict=True))
        yield Sacrifice(
            name=total.name, unit=total.unit, is_total=True, healthy=_short(healthy), planned=_short(planned)
        )


def _short(value: float) -> float:
    return float(f"{value:.4g}")
