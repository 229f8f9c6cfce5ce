"""Every steady-state measure of one pairing, together."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bumpless.design.measures import interaction
from bumpless.design.measures.gains import NO_SCREENS, Gains, Matrix, Pairs, listed
from bumpless.design.measures.integrity import SCREENS, Answer, dic_verdict, has_enough_relative_gain, passes
from bumpless.design.measures.signs import sign_name, sign_problems, vital_loops, wanted_signs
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
    relative_gain_signs: tuple[int, ...] = ()
    """The sign that each loop's relative gain should have; empty if no rule applies."""
    niederlinski_sign: int | None = None
    """Likewise for the Niederlinski index. Only unstable poles make any of them negative."""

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
    verdict, trouble = dic_verdict(square), interaction.conditioning_problem(square)
    whole, (square, layered) = square, _with_levels_held(square)
    relative, count = interaction.rga(square), len(square.outputs)
    mu = interaction.mu_interaction(square)
    (scored,) = describe(problem, selection, np.arange(count)[None], np.array([mu]))
    minors = interaction.principal_niederlinski(square) if count <= _MAX_LISTED_LOOPS else {}
    screens = {
        screen: bool(passes(screen, interaction.unit_diagonal(square)[None])[0]) for screen in SCREENS[1:]
    }
    screens["dic"] &= bool(has_enough_relative_gain(relative.diagonal()).all())
    if layered:  # the search takes no loop that lacks a gain of its own
        screens = dict.fromkeys(screens, False)
    notes, problems = [trouble, layered, "" if gains.stable else NO_SCREENS], sign_problems(square, relative)
    signs, index = wanted_signs(square)
    if vital := vital_loops(square):
        notes.append(
            f"only {listed(vital)} can hold the plant, and must stay in automatic, so the signs say nothing "
            "against this pairing; with that loop in the base, the usual screens apply to the others"
        )
    elif gains.unstable_poles and not problems:
        notes.append(
            "the relative gains have the signs that its unstable poles call for, and so has the Niederlinski "
            f"index, which must be {sign_name(index)}"
        )
    known = gains.stable or bool(gains.unstable_poles and not vital)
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
            interaction.condition_number(whole.G * problem.effectiveness[problem.split(selection)[1]])
        ),
        dic=verdict.answer,
        dic_reason=verdict.reason,
        screens=screens if gains.stable else {},
        ssd=scored.ssd,
        input_ssd=scored.input_ssd,
        deviations=scored.deviations,
        notes=(*filter(None, notes), *problems, *integrator_notes(gains, square.outputs)),
        relative_gain_signs=tuple(signs.tolist()) if known else (),
        niederlinski_sign=index if known else None,
    )


def _with_levels_held(square: Gains) -> tuple[Gains, str]:
    """If a loop acts only through those on integrating outputs: the gains with these closed, and a note."""
    levels = np.array([name in square.integrating for name in square.outputs])
    idle = [name for name, gain in zip(square.outputs, square.G.diagonal(), strict=True) if not gain]
    if not idle or not levels.any() or not square.integrating.keys().isdisjoint(idle):
        return square, ""
    interaction.inverse(square)  # it names the signals, if the whole is singular
    held, rest = np.ix_(levels, levels), np.ix_(~levels, ~levels)
    detour = square.G[~levels][:, levels] @ np.linalg.pinv(square.G[held]) @ square.G[levels][:, ~levels]
    layers = np.zeros_like(square.G)
    layers[held], layers[rest] = square.G[held], square.G[rest] - detour
    return replace(square, G=layers), (
        f"the loop on {listed(idle)} acts only through that on {listed(list(square.integrating))}, "
        "and fails if that is in manual; its interaction is measured with that loop closed"
    )


def integrator_notes(gains: Gains, controlled: Collection[str]) -> list[str]:
    """How the integrating outputs enter the measures."""
    notes, left = [], [name for name in gains.integrating if name not in controlled]
    if gains.integrating:
        notes.append(
            f"the gains of {listed(list(gains.integrating))} are the slopes of ramps; a loop on such an "
            "output needs its proportional action, and cannot be detuned by its gain alone"
        )
    if left:
        notes.append(
            f"without a loop, {listed(left)} can ramp for ever; the SSD then counts the deviation after "
            f"{gains.horizon:.3g} units of time"
        )
    if gains.load_ramps:
        ramping, loads = (listed(list(dict.fromkeys(side))) for side in zip(*gains.load_ramps, strict=True))
        notes.append(
            f"a step in {loads} makes {ramping} ramp for ever, or else the loops' valves; the deviations "
            f"count that after {gains.horizon:.3g} units of time, so to weigh the other disturbances, "
            f"leave {loads} out"
        )
    return notes
