"""The exceptions that Bumpless raises on purpose, and the wording that they share."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

_LONGEST_LISTING = 14


class BumplessError(Exception):
    """Parent of every deliberate error. Its message names the place, the cause and the remedy."""


class InputError(BumplessError, ValueError):
    """A file, name or value that cannot be used."""


class SimulationError(BumplessError, RuntimeError):
    """A computation that could not finish. A plant trip is an outcome, never this error."""


@contextmanager
def at_place(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest ones."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=3, cutoff=0.6)
    if nearest:
        remedy = "did you mean " + " or ".join(f'"{by_folded[match]}"' for match in nearest) + "?"
    elif by_folded:
        listed = list(by_folded.values())
        if len(listed) > _LONGEST_LISTING:
            listed = [*listed[: _LONGEST_LISTING - 1], "…", listed[-1]]
        remedy = "choose from " + ", ".join(listed)
    else:
        remedy = "there are none to choose from"
    return InputError(f'unknown {what} "{name}"; {remedy}')


def choose(what: str, name: object, choices: Iterable[str]) -> str:
    """The one of `choices` that `name` spells, in any letter case."""
    choices = list(choices)
    folded = str(name).strip().casefold()
    for choice in choices:
        if choice.casefold() == folded:
            return choice
    raise unknown(what, name, choices)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise BumplessError(
            f'this needs the package "{module.partition(".")[0]}", which comes with the extra "{extra}": '
            f'run pip install ".[{extra}]" in your copy of Bumpless'
        ) from None
