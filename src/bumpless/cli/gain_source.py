"""What `analyze` and `design` share: their gains, from a file or a plant, and their options."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import Names, list_option, named_values, split_names
from bumpless.cli.printing import note
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import InputError
from bumpless.model.files import is_file

if TYPE_CHECKING:
    from bumpless.scenarios.scenario import Definitions

Source = Annotated[
    str,
    Argument(
        metavar="GAINS.csv|PLANT",
        help="A plant or its file, or a CSV file: outputs as rows, inputs as columns.",
    ),
]
Disturbances = Annotated[
    Names, list_option("The file's columns that are disturbances, or the plant's that count.")
]
Base = Annotated[
    str | None,
    Option(metavar="STRUCTURE", help="The plant's loops that are closed; by default the stabilising ones."),
]
Mode = Annotated[str | None, Option(metavar="NAME", help="The plant's operating mode.")]
Includes = Annotated[
    list[Path] | None, Option("--include", metavar="FILE", help="A file of your own structures, or a plan.")
]
Scales = Annotated[
    Names, Option("--scale", metavar="NAME=VALUE", help="The change of a signal that counts as 1.")
]
Effectiveness = Annotated[Names, list_option("What is left of an input, from 0 to 1.", "INPUT=SHARE")]


@dataclass(frozen=True)
class Subject:
    """A plant, the loops that are closed on it, and the conditions under which it is taken."""

    plant: bl.Plant
    base: str | bl.Structure
    mode: str
    parameters: dict[str, float]
    included: Definitions

    @property
    def conditions(self) -> dict[str, Any]:
        return {"mode": self.mode, "parameters": self.parameters, "structures": self.included.structures}

    def loops_of(self, name: str) -> list[tuple[str, str]]:
        """Those of a named structure that the base does not have."""
        from bumpless.design.dynamics.closed_loop import resolved

        own, closed = (resolved(self.plant, x, None, self.included.structures)[0] for x in (name, self.base))
        loops = [(x.cv, x.mv) for x in own if isinstance(x, bl.Loop) and x not in closed]
        if not loops:
            raise InputError(f'"{name}" has no loop beyond those of the base; add --base none')
        for cv, mv in loops:
            if mv not in self.plant.signals and not mv.endswith(SETPOINT):
                raise InputError(
                    f'in "{name}" the loop on {cv} moves {mv}, which is neither a valve nor a set point; '
                    "put that loop and its blocks into the base, or give the pairs themselves"
                )
        return loops


def subject_from(
    source: str,
    base: str | None,
    mode: str | None,
    includes: Sequence[Path] | None,
    parameters: Names,
    **for_a_plant: object,
) -> Subject | None:
    """None for a file of gains, which is refused together with any of the other options."""
    if _is_gains_file(source):
        flags = {"base": base, "mode": mode, "include": includes, "parameter": parameters} | for_a_plant
        for flag in filter(flags.get, flags):
            raise InputError(f"--{flag} is for a plant, but {source} is a file; drop it")
        return None

    from bumpless.reconfig.spares import with_spares
    from bumpless.scenarios.files import with_includes
    from bumpless.scenarios.scenario import Definitions

    included = with_includes(Definitions(include=[str(path) for path in includes or ()]), Path())
    plant = with_spares(bl.load_plant(source), included.spares)
    return Subject(
        plant, base or "stabilising", mode or "base", named_values("--parameter", parameters), included
    )


def structure_named(subject: Subject | None, given: Names) -> str | None:
    """The name in an option that takes either pairs or a structure."""
    names = split_names(given)
    return names[0] if subject and len(names) == 1 and ":" not in names[0] else None


def loops_from(subject: Subject | None, given: Names) -> tuple[Subject | None, list[str]]:
    """The loops of such an option. The slaves of a cascade among them are closed, and join the base."""
    if subject is None or not given:
        return subject, split_names(given)

    from bumpless.controllers.names import Names as SignalNames
    from bumpless.design.measures.gains import split_pairs
    from bumpless.design.synthesis.tuning import layers

    name = structure_named(subject, given)
    loops = subject.loops_of(name) if name else split_pairs(split_names(given))
    with suppress(InputError):  # the gains know more spellings, and have the better message
        names = SignalNames(subject.plant)
        loops = [(names.controllable(cv), names.writable(mv)) for cv, mv in loops]
    *inner, outer = layers(loops)
    if inner:
        moved = [mv for _, mv in outer]
        if name:
            base = bl.Structure(base=name, drop=moved)
        else:
            with warnings.catch_warnings(action="ignore"):  # the notes say the same
                whole = bl.design.tune(subject.plant, loops, subject.base, **subject.conditions)
            base = whole.replace(loops=[loop for loop in whole.loops if loop.mv not in moved])
        note(f"note: the inner loops {loops_text(x for layer in inner for x in layer)} count as closed")
        subject = replace(subject, base=base)
    return subject, [":".join(loop) for loop in outer]


def gains_from(
    source: str,
    subject: Subject | None,
    disturbances: Sequence[str] | None,
    scales: Sequence[str] | None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    needed: Iterable[str] = (),
) -> bl.design.Gains:
    """The scaled gains of the subject, or else of the file `source`.

    A plant's gains include the `needed` signals, even if they are not among its usual candidates.
    """
    overrides = named_values("--scale", scales)
    if subject is None:
        return bl.design.load_gains(source, split_names(disturbances)).scaled(overrides)

    from bumpless.design.dynamics.closed_loop import resolved
    from bumpless.model.signals import Input, Output

    plant, base = subject.plant, subject.base if isinstance(subject.base, str) else "the base"
    loads = None if disturbances is None else split_names(disturbances)
    of_plant = partial(bl.design.plant_gains, plant, subject.base, disturbances=loads, **subject.conditions)
    gains = of_plant(outputs=split_names(outputs) or None, inputs=split_names(inputs) or None)
    lacking = _other_signals(plant, gains, needed)
    more_outputs = [tag for tag in lacking.values() if isinstance(plant.signals.get(tag), Output)]
    more_inputs = [
        tag for tag in lacking.values() if tag not in plant.signals or isinstance(plant.signals[tag], Input)
    ]
    if more_outputs or more_inputs:
        gains = of_plant(
            outputs=dict.fromkeys([*gains.outputs, *more_outputs]),
            inputs=dict.fromkeys([*gains.inputs, *more_inputs]),
        )
    if not gains.stable:
        note(f"note: under {base} the plant is unstable")
    closed, _ = resolved(plant, subject.base, None, subject.included.structures)
    for name in filter({x.cv for x in closed if isinstance(x, bl.Loop)}.__contains__, more_outputs):
        note(f"note: a loop of {base} already controls {name}; --base chooses other loops")
    point = plant.operating_point(subject.mode)
    for valve in (x for x in plant.inputs if x.tag in gains.inputs and point[x.tag] in (x.low, x.high)):
        note(
            f"note: {valve.tag} rests at its limit, {point[valve.tag]:g}, so a loop on it can act only one "
            "way; the measures ignore that, and --inputs can leave it out"
        )
    for name, column in zip(gains.disturbances, gains.D.T, strict=True):
        if loads and not column.any():
            note(f"note: {name} moves none of these outputs at steady state, so it adds nothing to the SSD")
    return gains.scaled(overrides)


def among_candidates(subject: Subject | None, gains: bl.design.Gains, names: Sequence[str]) -> list[str]:
    """`names` without the plant's signals that are no candidates anyway. Misspelt ones stay."""
    outside = _other_signals(subject.plant, gains, names) if subject else {}
    return [name for name in names if name not in outside]


def _is_gains_file(source: str) -> bool:
    has_table_suffix = source.lower().endswith((".csv", ".tsv", ".txt"))
    return has_table_suffix or (is_file(source) and not source.lower().endswith((".py", ".toml")))


def _other_signals(plant: bl.Plant, gains: bl.design.Gains, spellings: Iterable[str]) -> dict[str, str]:
    """By spelling, the names of those signals and set points that the plant has and the gains lack."""
    from bumpless.model.plant import fold_name

    found = {}
    for spelling in spellings:
        suffix = SETPOINT if spelling.strip().lower().endswith(SETPOINT) else ""
        tag = plant.spellings.get(fold_name(spelling.strip().lower().removesuffix(suffix)))
        if tag and tag + suffix not in gains.signals:
            found[spelling] = tag + suffix
    return found


def signals_in(pairs: Sequence[str] | None) -> list[str]:
    """The outputs and inputs in an option such as "y3:u3,y7:u1"."""
    return [name for pair in split_names(pairs) for name in pair.split(":")]


def loops_text(pairs: Iterable[tuple[str, str]]) -> str:
    """Loops as `--pair` takes them."""
    return ",".join(map(":".join, pairs))
