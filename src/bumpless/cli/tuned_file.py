"""`--save` of `analyze` and `design`: pairings, tuned, as a file that scenarios can include."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

from typer import Option

import bumpless as bl
from bumpless.cli.gain_source import Subject, loops_text
from bumpless.cli.printing import note, progress_bar
from bumpless.cli.streams import was_shown
from bumpless.model import file_kinds
from bumpless.model.errors import BumplessError, InputError
from bumpless.model.outputs import write_text

MAX_SAVED = 500
Save = Annotated[
    Path | None,
    Option(metavar="FILE.toml", help="Tune the loops on the plant, and write them for scenarios to include."),
]
Pid = Annotated[bool, Option("--pid", help="Give the loops that --save tunes derivative action.")]


def check_pid(pid: bool, save: Path | None) -> None:
    if pid and save is None:
        raise InputError("--pid is for the loops that --save tunes; add --save FILE.toml")


def save_tuned(
    path: Path,
    subject: Subject | None,
    pairings: Mapping[str, Sequence[tuple[str, str]] | str],
    *,
    pid: bool,
    after_loss_of: Mapping[str, str] | None = None,
) -> list[str]:
    """Write a structure for each pairing that can be tuned, and return their names.

    A structure's name in place of a pairing keeps its tunings. `after_loss_of` gives, by structure, the part
    whose failure switches to it.
    """
    from bumpless.scenarios.scenario import Definitions

    if len(pairings) > MAX_SAVED:
        raise InputError(
            f"--save takes {MAX_SAVED} structures, but {len(pairings):,} were found; lower --top"
        )
    assert subject is not None  # a file of gains is refused with --save
    plant, included, structures = subject.plant, subject.included, {}
    remarks: list[str] = []
    names = {name: _unused(name, subject) for name in pairings}
    with progress_bar("Tuning") as progress:
        for done, (name, pairs) in enumerate(zip(names.values(), pairings.values(), strict=True), start=1):
            try:
                with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
                    structures[name] = _tuned(subject, pairs, pid)
                news = (each.message for each in caught if not was_shown(each.message))
                remarks += dict.fromkeys(f"warning: in {name}, {message}" for message in news)
            except BumplessError as error:
                remarks.append(f"note: {name} is not saved: {error}")
            progress(done / len(pairings))
    for line in remarks:
        note(line)
    if not structures:
        raise BumplessError(f"there is no tuned structure to save, so {path} was not written")
    rules = tuple(
        bl.Reconfigure(when=(part,), to=names[name])
        for name, part in (after_loss_of or {}).items()
        if names[name] in structures and part in plant.signals  # a set point cannot fail
    )
    description = f"Structures for {plant.name} in mode {subject.mode}"
    description += "".join(f", with {name} = {value:g}" for name, value in subject.parameters.items())
    definitions = Definitions(
        description=description,
        spares=included.spares,
        structures=included.structures | structures,
        reconfigure=rules,
    )
    write_text(path, file_kinds.STRUCTURES, definitions.to_toml())
    return list(structures)


def _tuned(subject: Subject, pairs: Sequence[tuple[str, str]] | str, pid: bool) -> bl.Structure:
    if isinstance(pairs, str):
        return bl.Structure(base=pairs)
    tuned = bl.design.tune(subject.plant, pairs, subject.base, pid=pid, **subject.conditions)
    return tuned.replace(description=f"{loops_text(pairs)}, tuned by the SIMC rule")


def _unused(name: str, subject: Subject) -> str:
    """The file also holds the included structures, since the new ones may be built on them."""
    from bumpless.controllers.library import builtin_structures

    taken = {each.casefold() for each in (*subject.included.structures, *builtin_structures(subject.plant))}
    numbered = (f"{name}-{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if each.casefold() not in taken)


def note_saved(path: Path | None, names: Sequence[str]) -> None:
    """Say how to use the file."""
    if path is not None and not names:
        note(f"note: there is no structure to save, so {path} was not written")
    elif path is not None:
        listed = ", ".join(names if len(names) <= 8 else [*names[:2], "…", names[-1]])
        note(f'\nWrote {listed} to {path}; in a scenario, put include = ["{path.as_posix()}"]')
