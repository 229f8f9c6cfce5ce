"""What `analyze` and `design` share: their gains, from a file or a plant, and their options."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bumpless.cli.options import is_file, split_names
from bumpless.model.errors import InputError

if TYPE_CHECKING:
    from bumpless.design.gains import Gains

Source = Annotated[
    str,
    Argument(metavar="GAINS.csv|PLANT", help="A plant, or a CSV file: outputs as rows, inputs as columns."),
]
Disturbances = Annotated[
    list[str] | None,
    Option(metavar="A,B,…", help="The file's columns that are disturbances, or the plant's that count."),
]
Base = Annotated[
    str | None,
    Option(metavar="STRUCTURE", help="The plant's loops that are closed; by default the stabilising ones."),
]
Mode = Annotated[str | None, Option(metavar="NAME", help="The plant's operating mode.")]
Scales = Annotated[
    list[str] | None, Option("--scale", metavar="NAME=VALUE", help="The change of a signal that counts as 1.")
]
Effectiveness = Annotated[
    list[str] | None, Option(metavar="INPUT=SHARE", help="What is left of an input, from 0 to 1.")
]


def named_values(flag: str, options: Iterable[str] | None) -> dict[str, float]:
    """The values in an option such as "u1=0.5,u2=0.8", which may be repeated."""
    from bumpless.model.errors import at_place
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
    pairs: Sequence[str] = (),
    save: object = None,
) -> Gains:
    """The scaled gains of a file, or else of the plant that `source` names.

    A plant's gains include the signals in `pairs`, even if they are not among its usual candidates.
    """
    overrides = named_values("--scale", scales)
    if source.lower().endswith((".csv", ".tsv", ".txt")) or (is_file(source) and not source.endswith(".py")):
        from bumpless.design.gains import load_gains

        flags = {"--base": base, "--mode": mode, "--outputs": outputs, "--inputs": inputs, "--save": save}
        for flag in filter(flags.get, flags):
            raise InputError(f"{flag} is for a plant, but {source} is a file; drop it")
        return load_gains(source, split_names(disturbances)).scaled(overrides)

    from bumpless.design.exact_gains import plant_gains
    from bumpless.design.gains import split_pairs
    from bumpless.scenarios.catalogue import load_plant

    loads = None if disturbances is None else split_names(disturbances)
    of_plant = partial(
        plant_gains, load_plant(source), base or "stabilising", mode=mode or "base", disturbances=loads
    )
    gains = of_plant(outputs=split_names(outputs) or None, inputs=split_names(inputs) or None)
    loops = split_pairs(pairs) if pairs else []
    more_outputs, more_inputs = (
        [pair[side] for pair in loops if _lacks(gains, pair[side])] for side in (0, 1)
    )
    if more_outputs or more_inputs:
        gains = of_plant(outputs=[*gains.outputs, *more_outputs], inputs=[*gains.inputs, *more_inputs])
    return gains.scaled(overrides)


def _lacks(gains: Gains, name: str) -> bool:
    try:
        gains.name(name)
    except InputError:
        return True
    return False


def loops_text(pairs: Iterable[tuple[str, str]]) -> str:
    """Loops as `--pair` takes them."""
    return ",".join(map(":".join, pairs))
