"""`--save` of `analyze` and `design`: pairings, tuned, as a file that scenarios can include."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

from typer import Option

import bumpless as bl
from bumpless.cli.gain_source import loops_text
from bumpless.cli.printing import note, progress_bar
from bumpless.model import file_kinds
from bumpless.model.errors import BumplessError, InputError
from bumpless.model.outputs import write_text

MAX_SAVED = 500
Save = Annotated[
    Path | None,
    Option(metavar="FILE.toml", help="Tune the loops on the plant, and write them for scenarios to include."),
]


def save_tuned(
    path: Path,
    plant_name: str,
    pairings: Mapping[str, Sequence[tuple[str, str]]],
    *,
    base: str | None,
    mode: str | None,
    after_loss_of: Mapping[str, str] | None = None,
) -> list[str]:
    """Write a structure for each pairing that can be tuned, and return their names.

    `after_loss_of` gives, by structure, the part whose failure switches to it.
    """
    from bumpless.scenarios.scenario import Definitions

    if len(pairings) > MAX_SAVED:
        raise InputError(
            f"--save takes {MAX_SAVED} structures, but {len(pairings):,} were found; lower --top"
        )
    plant, structures, refused = bl.load_plant(plant_name), {}, []
    with progress_bar("Tuning") as progress:
        for done, (name, pairs) in enumerate(pairings.items(), start=1):
            try:
                tuned = bl.design.tune(plant, pairs, base or "stabilising", mode=mode or "base")
                structures[name] = tuned.replace(description=f"{loops_text(pairs)}, tuned by the SIMC rule")
            except BumplessError as error:
                refused.append(f"note: {name} is not saved: {error}")
            progress(done / len(pairings))
    for line in refused:
        note(line)
    if not structures:
        raise BumplessError(f"there is no tuned structure to save, so {path} was not written")
    rules = tuple(
        bl.Reconfigure(when=(part,), to=name)
        for name, part in (after_loss_of or {}).items()
        if name in structures and part in plant.signals  # a set point cannot fail
    )
    description = f"Structures for {plant.name} in mode {mode or 'base'}"
    definitions = Definitions(description=description, structures=structures, reconfigure=rules)
    write_text(path, file_kinds.STRUCTURES, definitions.to_toml())
    return list(structures)


def note_saved(path: Path | None, names: Sequence[str]) -> None:
    """Say how to use the file."""
    if path is not None and not names:
        note(f"note: there is no structure to save, so {path} was not written")
    elif path is not None:
        listed = ", ".join(names if len(names) <= 8 else [*names[:2], "…", names[-1]])
        note(f'\nWrote {listed} to {path}; in a scenario, put include = ["{path.as_posix()}"]')
