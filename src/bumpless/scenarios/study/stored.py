"""A study's result beside its plant as that is now."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

from bumpless.model.errors import BumplessError, InputError
from bumpless.model.files import PathLike
from bumpless.model.plant import Plant
from bumpless.results.study.file import load_study_result
from bumpless.results.study.records import END_TIME, OUTCOME, OUTCOMES
from bumpless.results.study.result import StudyResult
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.repeats import Ending, ending, model_difference
from bumpless.scenarios.study.draws import Draws
from bumpless.scenarios.study.fingerprint import model_print
from bumpless.scenarios.study.recipe import survey


class Review(NamedTuple):
    change: str
    """How the plant differs from the one that the study ran on; empty if it is not known to."""
    warnings: tuple[str, ...]


_REVIEWS: WeakKeyDictionary[StudyResult, tuple[Plant, Review]] = WeakKeyDictionary()
"""Planning a large study takes longer than replaying a row, and rows are often replayed in a loop."""


def review(result: StudyResult, plant: Plant | None) -> Review:
    """Plans the study again. Raises InputError if its plant is not to be had."""
    found = load_plant(plant or result.plant)
    if result not in _REVIEWS or _REVIEWS[result][0] is not found:
        _REVIEWS[result] = found, _review(result, found)
    return _REVIEWS[result][1]


def _review(result: StudyResult, plant: Plant) -> Review:
    header = result.header
    try:
        found = survey(header.cases, Draws(header.cases, plant, header.time_unit), result.quantiles)
    except InputError:  # a row that is affected says so when it is replayed
        return Review("", result.warnings)
    change = model_difference(header.model, model_print(plant, [planned for _, planned in found.witnesses]))
    return Review(change, result.warnings if change else found.warnings)


def load_with_warnings(path: PathLike) -> StudyResult:
    """A stored study, with its warnings if its plant is to be had."""
    result = load_study_result(path)
    with suppress(BumplessError):
        result.warnings = review(result, None).warnings
    return result


def ending_of_row(result: StudyResult, row: int) -> Ending:
    outcome, end_time = OUTCOMES[int(result.numbers(OUTCOME)[row])], float(result.numbers(END_TIME)[row])
    nearest = [result.numbers(limit.column)[row] for limit in result.header.limits]
    return ending(outcome, end_time, result.header.time_unit, nearest)
