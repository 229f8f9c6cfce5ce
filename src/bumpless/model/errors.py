"""The exceptions that Bumpless raises on purpose, and the wording that they share."""

import difflib
import importlib
import re
import string
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

_LONGEST_LISTING = 14
_MOST_BESIDE_A_RANGE = 3
_MOST_DIGITS = 18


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
    """The error for a name that is not among `choices`, with the valid range or the nearest ones."""
    by_folded = {choice.casefold(): choice for choice in choices}
    remedy = _valid_range(what, str(name), list(by_folded.values())) or _nearest(str(name), by_folded)
    return InputError(f'unknown {what} "{name}"; {remedy}')


def _nearest(name: str, by_folded: dict[str, str]) -> str:
    if nearest := difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6):
        return "did you mean " + " or ".join(f'"{by_folded[match]}"' for match in nearest) + "?"
    if by_folded:
        return f"choose from {_listing(list(by_folded.values()))}"
    return "there are none to choose from"


def _valid_range(what: str, name: str, choices: list[str]) -> str | None:
    """The remedy if only the number is wrong, as in `idv29`, where names that look alike would mislead."""
    stem, number = _stem_and_number(name)
    if number is None:
        return None
    numbered = [(*_stem_and_number(choice), choice) for choice in choices]
    stems = (stem, "") if stem == what else (stem,)  # "mode 9" is the mode "9"
    family = {n: choice for its_stem, n, choice in numbered if its_stem in stems and n is not None}
    if len(family) < 2 or number in family:
        return None
    firsts = [family[n] for n in sorted(family) if n - 1 not in family]
    lasts = [family[n] for n in sorted(family) if n + 1 not in family]
    spans = [a if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True)]
    valid = f"valid range is {_listing(spans)}"
    others = [choice for its_stem, n, choice in numbered if its_stem not in stems or n is None]
    if 0 < len(others) <= _MOST_BESIDE_A_RANGE:
        valid += f"; or choose {' or '.join(others)}"
    if number % 11 == 0 and 0 < number < 100 and number // 11 in family:  # a key struck twice
        return f'did you mean "{family[number // 11]}"? The {valid}'
    return f"the {valid}"


def _stem_and_number(name: str) -> tuple[str, int | None]:
    """("idv", 29) for `idv29`, `IDV(29)` and `idv_29`."""
    bare = re.sub(r"[\s()_]", "", name.casefold())
    stem = bare.rstrip(string.digits)
    digits = bare[len(stem) :]
    if not 0 < len(digits) <= _MOST_DIGITS:
        return bare, None
    return ("", -int(digits)) if stem == "-" else (stem, int(digits))


def _listing(names: list[str]) -> str:
    if len(names) > _LONGEST_LISTING:
        names = [*names[: _LONGEST_LISTING - 1], "…", names[-1]]
    return ", ".join(names)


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
