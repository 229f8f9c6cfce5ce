"""What `analyze` and `design` share: their gains, from a file or a plant, and their options."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import Names, list_option, split_names
from bumpless.cli.printing import note
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import InputError, at_place
from bumpless.model.files import is_file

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
Scales = Annotated[
    Names, Option("--scale", metavar="NAME=VALUE", help="The change of a signal that counts as 1.")
]
Effectiveness = Annotated[Names, list_option("What is left of an input, from 0 to 1.", "INPUT=SHARE")]


def named_values(flag: str, options: Iterable[str] | None) -> dict[str, float]:
    """The values in an option such as "u1=0.5,u2=0.8", which may be repeated."""
    from bumpless.model.spec import as_number

    values: dict[str, float] = {}
    for entry in split_names(options):
        name, equals, value = map(str.strip, entry.rpartition("="))
        if not (name and equals):
            raise InputError(f'{flag}: cannot read "{entry}"; write NAME=VALUE, with a point for decimals')
        if name in values:
            raise InputError(f"{flag}: {name} is given twice; keep one value")
        with at_place(f"{flag} {name}"):
            values[name] = as_number(value)
    return values


def gains_from(
    source: str,
    disturbances: Sequence[str] | None,
    base: str | None,
    mode: str | None,
    scales: Sequence[str] | None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    needed: Iterable[str] = (),
    save: object = None,
) -> bl.design.Gains:
    """The scaled gains of a file, or else of the plant that `source` names.

    A plant's gains include the `needed` signals, even if they are not among its usual candidates.
    """
    overrides = named_values("--scale", scales)
    if _is_gains_file(source):
        flags = {"--base": base, "--mode": mode, "--outputs": outputs, "--inputs": inputs, "--save": save}
        for flag in filter(flags.get, flags):
            raise InputError(f"{flag} is for a plant, but {source} is a file; drop it")
        return bl.design.load_gains(source, split_names(disturbances)).scaled(overrides)

    from bumpless.model.signals import Input, Output

    plant, base, mode = bl.load_plant(source), base or "stabilising", mode or "base"
    loads = None if disturbances is None else split_names(disturbances)
    of_plant = partial(bl.design.plant_gains, plant, base, mode=mode, disturbances=loads)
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
    closed = bl.design.linearise(plant, base, mode=mode)
    if not closed.stable:
        note(f"note: under {base} the plant is unstable, but the screens and verdicts assume a stable one")
    for name in filter(closed.controlled.__contains__, more_outputs):
        note(f"note: a loop of {base} already controls {name}; --base chooses other loops")
    for name, column in zip(gains.disturbances, gains.D.T, strict=True):
        if loads and not column.any():
            note(f"note: {name} moves none of these outputs at steady state, so it adds nothing to the SSD")
    return gains.scaled(overrides)


def among_candidates(source: str, gains: bl.design.Gains, names: Sequence[str]) -> list[str]:
    """`names` without the plant's signals that are no candidates anyway. Misspelt ones stay."""
    if _is_gains_file(source):
        return list(names)

    outside = _other_signals(bl.load_plant(source), gains, names)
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
