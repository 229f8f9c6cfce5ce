"""Gathers what a report says. `reports.html` turns that into HTML."""

from typing import TypeAlias

from bumpless.commissioning.records import ReconfigurationPlan, Validation
from bumpless.model import file_kinds
from bumpless.model.errors import InputError
from bumpless.model.files import PathLike
from bumpless.model.outputs import check_output, write_text
from bumpless.model.plant import Plant
from bumpless.reports.plans import plan_page
from bumpless.reports.runs import run_page
from bumpless.reports.searches import search_page
from bumpless.reports.studies import study_page
from bumpless.reports.validations import validation_page
from bumpless.results.run import Run
from bumpless.studies.results.result import StudyResult
from bumpless.studies.results.searches.result import SearchResult

Result: TypeAlias = Validation | ReconfigurationPlan | StudyResult | SearchResult | Run


def write_report(result: Result, path: PathLike, *, plant: Plant | None = None) -> None:
    """Write one self-contained HTML page for a review: verdicts, flowsheets, trends and how to repeat it.

    The trends of a validation, plan or study come from simulating a few of its runs again. If the plant or
    those runs are no longer the stored ones, it warns, and the page has the warning in place of its trends.

    Parameters
    ----------
    result
        What `validate`, `harden`, `run_study`, a search such as `stress`, or `simulate` returned.
    plant
        The plant, if the result knows it only by a name that is not registered, as a `Run` of your own
        `Plant` does. Without it, the report says what it had to leave out.
    """
    if not isinstance(result, Result):
        raise InputError(f"expected a run, study, validation or plan, but got {result!r:.60}")
    check_output(path, file_kinds.REPORT)
    if isinstance(result, Validation):
        page = validation_page(result, plant)
    elif isinstance(result, ReconfigurationPlan):
        page = plan_page(result, plant)
    elif isinstance(result, StudyResult):
        page = study_page(result, plant)
    elif isinstance(result, SearchResult):
        page = search_page(result, plant)
    else:
        page = run_page(result, plant)
    write_text(path, file_kinds.REPORT, page.to_html())
