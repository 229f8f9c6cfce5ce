"""Every steady-state measure of one pairing, together."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bumpless.design.measures import interaction
from bumpless.design.measures.gains import NO_SCREENS, Gains, Matrix, Pairs
from bumpless.design.measures.integrity import SCREENS, Answer, dic_verdict, passes
from bumpless.design.structures.candidates import describe
from bumpless.design.structures.selection import state_problem
from bumpless.model.errors import InputError

_MAX_LISTED_LOOPS = 10


@dataclass(frozen=True, eq=False)
class Analysis:
    """The measures of a pairing. Rows and columns are in the order of `pairs`."""

    pairs: tuple[tuple[str, str], ...]
    rga: Matrix
    rga_number: float
    niederlinski: float
    principal_niederlinski: Mapping[str, float]
    """For each set of loops, named by its outputs ("y1,y3"); empty above ten loops."""
    mu: float
    min_singular_value: float
    condition_number: float
    dic: Answer
    dic_reason: str
    screens: Mapping[str, bool]
    """Whether it passes each of the search's screens; empty for an unstable plant, to which none applies."""
    ssd: float
    input_ssd: float
    deviations: Mapping[str, float]
    """The squared deviation of each uncontrolled output and each paired input."""
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `bumpless analyze --json` prints it."""
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"rga": self.rga.tolist()}


def analyze(
    gains: Gains, pairs: Pairs | None = None, *, effectiveness: Mapping[str, float] | None = None
) -> Analysis:
    """Interaction, integrity and deviations for loops such as "y3:u3,y7:u1"; by default, the diagonal.

    The gains' scales are applied first. `effectiveness`, by input, enters the SSD and the singular values.
    """
    problem = state_problem(gains.scaled(), effectiveness=effectiveness)
    gains = problem.gains
    if pairs is None and len(gains.outputs) != len(gains.inputs):
        raise InputError(
            f"there are {len(gains.outputs)} outputs and {len(gains.inputs)} inputs, so say which to pair, "
            f"as in {gains.outputs[0]}:{gains.inputs[0]}"
        )
    square = gains if pairs is None else gains.paired(pairs)
    selection = np.array([[problem.parts.index(name) for name in square.outputs + square.inputs]])
    for place in selection[0][~problem.available[selection[0]]]:
        raise InputError(f"{problem.parts[place]} has no effectiveness left; leave its loop out")
    relative, count = interaction.rga(square), len(square.outputs)
    mu = interaction.mu_interaction(square)
    (scored,) = describe(problem, selection, np.arange(count)[None], np.array([mu]))
    minors = interaction.principal_niederlinski(square) if count <= _MAX_LISTED_LOOPS else {}
    screens = {
        screen: bool(passes(screen, interaction.unit_diagonal(square)[None])[0]) for screen in SCREENS[1:]
    }
    screens["dic"] &= bool(problem.squares(selection).allowed[0].diagonal().all())
    verdict, trouble = dic_verdict(square), interaction.conditioning_problem(square)
    return Analysis(
        pairs=scored.pairs,
        rga=relative,
        rga_number=float(interaction.rga_number(square)),
        niederlinski=float(interaction.niederlinski(square)),
        principal_niederlinski={
            ",".join(square.outputs[i] for i in loops): float(value) for loops, value in minors.items()
        },
        mu=scored.mu,
        min_singular_value=scored.min_singular_value,
        condition_number=float(
            interaction.condition_number(square.G * problem.effectiveness[problem.split(selection)[1]])
        ),
        dic=verdict.answer,
        dic_reason=verdict.reason,
        screens=screens if gains.stable else {},
        ssd=scored.ssd,
        input_ssd=scored.input_ssd,
        deviations=scored.deviations,
        notes=tuple(filter(None, (trouble, "" if gains.stable else NO_SCREENS))),
    )
