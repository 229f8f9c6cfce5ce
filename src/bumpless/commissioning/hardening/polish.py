"""Fine tuning of a candidate that passes: small edits are tried alone, and those that help are joined."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from bumpless.commissioning.hardening.candidates.proposals import Candidate, Move, Proposer
from bumpless.commissioning.hardening.candidates.variants import with_loop
from bumpless.commissioning.hardening.contest import Contest, Entrant
from bumpless.design.synthesis.loop_closing import LoopLaw, without

STEPS = (1.6, 1.25)
_MOST_EDITS, _MOST_JOINED = 32, 6
_FIRST_TI, _LONGEST_TI = 0.5, 10  # in horizons


class _Edit(NamedTuple):
    """Factors on one part. A gain of 0 takes the part out, and a loop that is missing comes back."""

    part: LoopLaw | Move
    on_gain: float = 1.0
    on_ti: float = 1.0


def polish(
    contest: Contest, proposer: Proposer, entrant: Entrant, product: Sequence[str], step: float
) -> None:
    """Race its neighbours. Random variants seldom find the few per cent that this is after.

    `step` is the factor on a gain. An integral time moves by its square.
    """
    parent, checks, nearest = entrant.candidate, contest.checks, entrant.worst(contest.checks).nearest
    assert parent
    edits = list(_edits(parent, [*product, *([nearest.signal] if nearest else [])], step))[:_MOST_EDITS]
    singles = {edit: x for edit in edits if (x := _edited(proposer, parent, [edit]))}
    contest.race(singles.values())
    scores = {each: each.score(checks) for each in contest.ranked()}
    gains = {
        edit: scores[entrant] - scores.get(contest.entrant(candidate) or entrant, math.inf)
        for edit, candidate in singles.items()
    }
    helpful = sorted((x for x in gains if gains[x] > 0), key=lambda edit: -gains[edit])[:_MOST_JOINED]
    joined = (times * helpful[: count + 1] for count in range(len(helpful)) for times in (1, 2))
    contest.race(filter(None, (_edited(proposer, parent, each) for each in joined)))


def _edits(parent: Candidate, aims: Sequence[str], step: float) -> Iterator[_Edit]:
    """Of the loops on the `aims`, of the new loops, and of the moves."""
    design, usual = parent.design, parent.remnant.usual
    for loop in usual:
        if loop.cv in aims and all(loop.pair != other.pair for other in design):
            yield from (_Edit(loop), _Edit(loop, step**-2))
    new = [loop for loop in design if loop not in usual and loop.cv not in aims]
    parts: list[LoopLaw | Move] = [*(loop for loop in design if loop.cv in aims), *parent.moves, *new]
    for part in parts:
        yield from (_Edit(part, step), _Edit(part, 1 / step))
        if isinstance(part, LoopLaw):
            yield from (_Edit(part, on_ti=step**2), _Edit(part, on_ti=step**-2))
        if part in (*parent.moves, *new):
            yield _Edit(part, 0)


def _edited(proposer: Proposer, parent: Candidate, edits: Sequence[_Edit]) -> Candidate | None:
    laws, moves = {loop: loop for loop in parent.design}, {move: move for move in parent.moves}
    back = {}
    for part, on_gain, on_ti in edits:
        if isinstance(part, Move):
            moves[part] = part._replace(gain=moves[part].gain * on_gain)
        elif law := laws.get(part):
            laws[part] = law._replace(kc=law.kc * on_gain, ti=_integral_time(law.ti, on_ti, proposer.horizon))
        else:
            back[part] = part._replace(kc=part.kc * on_gain)
    design = without(tuple(laws.values()), [law for law in laws.values() if not law.kc])
    design = reduce(with_loop, back.values(), design)
    return proposer.candidate(design, tuple(move for move in moves.values() if move.gain))


def _integral_time(ti: float, factor: float, horizon: float) -> float:
    """Integral action may come, and goes once it is too slow to matter."""
    if factor < 1 and math.isinf(ti):
        return factor * _FIRST_TI * horizon
    return math.inf if factor > 1 and factor * ti > _LONGEST_TI * horizon else factor * ti
