"""A study's result beside its plant as that is now."""

from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

from bumpless.model.errors import BumplessError, InputError
from bumpless.model.files import PathLike
from bumpless.model.plant import Plant
from bumpless.scenarios.catalogue import load_plant
from bumpless.simulation.repeats import Ending, ending, model_difference
from bumpless.studies.draws import Draws
from bumpless.studies.fingerprint import model_fingerprint
from bumpless.studies.preparation import survey
from bumpless.studies.results.file import load_study_result
from bumpless.studies.results.records import END_TIME, OUTCOME, OUTCOMES
from bumpless.studies.results.result import StudyResult
from bumpless.studies.results.rows import StudyRows
from bumpless.studies.results.searches.result import SearchResult


class Review(NamedTuple):
    change: str
    """How the plant differs from the one that the study ran on; empty if it is not known to."""
    warnings: tuple[str, ...]


_REVIEWS: WeakKeyDictionary[StudyRows, tuple[Plant, Review]] = WeakKeyDictionary()
"""Preparing a large study takes longer than replaying a row, and rows are often replayed in a loop."""


def review(result: StudyRows, plant: Plant | None) -> Review:
    """Prepares the study again. Raises InputError if its plant is not to be had."""
    found = load_plant(plant or result.plant)
    if result not in _REVIEWS or _REVIEWS[result][0] is not found:
        _REVIEWS[result] = found, _review(result, found)
    return _REVIEWS[result][1]


def _review(result: StudyRows, plant: Plant) -> Review:
    header = result.header
    try:
        found = survey(header.cases, Draws(header.cases, plant, header.time_unit), result.quantiles)
    except InputError:  # a row that is affected says so when it is replayed
        return Review("", result.warnings)
    fingerprint = model_fingerprint(plant, [prepared for _, prepared in found.representatives])
    change = model_difference(header.model, fingerprint)
    return Review(change, result.warnings if change else found.warnings)


def load_with_warnings(path: PathLike) -> StudyResult | SearchResult:
    """A stored study, with its warnings if its plant is to be had."""
    result = load_study_result(path)
    with suppress(BumplessError):
        result.warnings = review(result, None).warnings
    return result


def ending_of_row(result: StudyRows, row: int) -> Ending:
    outcome, end_time = OUTCOMES[int(result.numbers(OUTCOME)[row])], float(result.numbers(END_TIME)[row])
    nearest = [result.numbers(limit.column)[row] for limit in result.header.limits]
    return ending(outcome, end_time, result.header.time_unit, nearest)
