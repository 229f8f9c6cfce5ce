"""The record of what a search has tried, with the alternatives to its choice."""

from collections.abc import Iterator, Mapping
from statistics import fmean

from bumpless.commissioning.hardening.bench import Bench
from bumpless.commissioning.hardening.contest import Contest, Entrant
from bumpless.commissioning.records import Attempt
from bumpless.controllers.configuration import Configuration
from bumpless.design.structures.selection import EXTRA_PART_COST

SPARE_COST = 10 * EXTRA_PART_COST
_MOST_ATTEMPTS, _MOST_ALTERNATIVES = 16, 4


def attempts(bench: Bench, contest: Contest, chosen: Entrant | None) -> Iterator[Attempt]:
    """The best of each pairing. Those that no other beats in hardware, product and margin are kept whole."""
    refused = [entrant for entrant in contest.entrants.values() if entrant.refusal]
    listed = [x for x in (chosen, *contest.best_of_each_pairing(), *refused) if x and x.candidate]
    found = {entrant: _attempt(bench, contest, entrant) for entrant in listed}
    rivals = found | {chosen: _attempt(bench, contest, chosen)} if chosen else found
    unbeaten = [entrant for entrant in _unbeaten(rivals) if entrant is not chosen]
    kept = sorted(unbeaten, key=lambda entrant: not entrant.remedy.spares)[:_MOST_ALTERNATIVES]
    for count, (entrant, attempt) in enumerate(found.items()):
        if entrant is chosen:
            yield attempt.replace(structure=bench.name)
        elif entrant in kept:
            yield attempt.replace(definition=entrant.remedy.structure)
        elif count < _MOST_ATTEMPTS or entrant.refusal:
            yield attempt


def _unbeaten(found: Mapping[Entrant, Attempt]) -> Iterator[Entrant]:
    drawbacks = {
        entrant: (attempt.cost, len(attempt.gives_up), attempt.error, -(attempt.margin or 0.0))
        for entrant, attempt in found.items()
        if attempt.error is not None and not attempt.refused
    }
    for entrant, own in drawbacks.items():
        others = (theirs for other, theirs in drawbacks.items() if theirs != own or not other.candidate)
        if not any(all(x <= y for x, y in zip(other, own, strict=True)) for other in others):
            yield entrant


def _attempt(bench: Bench, contest: Contest, entrant: Entrant) -> Attempt:
    checks, installed = contest.checks, _hardware(bench.trial_set.configuration)
    new = [name for name in _hardware(entrant.configuration) if name not in installed]
    candidate, margin = entrant.candidate, entrant.margin(checks)
    names, design = (candidate.remnant.stand_ins.names, candidate.design) if candidate else ({}, ())
    pairs = [(names.get(loop.cv, loop.cv), names.get(loop.mv, loop.mv)) for loop in design]
    needed = (entrant.outcomes.get(check) for check in checks if not check.is_optional)
    passes = not entrant.flaw and all(outcome and outcome.passes for outcome in needed)
    return Attempt(
        parts=bench.parts,
        pairs=sorted(pair for pair in pairs if pair not in bench.trial_set.stabilising_pairs),
        new_hardware=new,
        cost=EXTRA_PART_COST * len(new) + SPARE_COST * len(entrant.remedy.spares),
        margin=None if margin is None else round(margin, 3),
        error=float(f"{fmean(entrant.errors(checks) or [0.0]):.3g}") if passes else None,
        refused=bool(entrant.refusal),
        spares=entrant.remedy.spares,
        gives_up=entrant.gives_up,
    )


def _hardware(structure: Configuration) -> list[str]:
    plant, used = structure.plant, {name for x in structure.blocks for name in (*x.inputs, x.output)}
    return [part.tag for part in (*plant.outputs, *plant.inputs) if part.tag in used]
