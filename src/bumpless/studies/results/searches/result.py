"""The record of a search, as users get it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bumpless.model.errors import InputError
from bumpless.results.summary import as_html
from bumpless.studies.results.plots import page_of
from bumpless.studies.results.searches import plots, summary
from bumpless.studies.results.searches.rows import SearchRows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SearchResult(SearchRows):
    """What `estimate_rare_trips`, `stress`, `find_sensitivity` or `map_survival` found.

    It has a row for each run, which `replay` takes, with its `margin`. The search chose those runs, so they
    are no random sample: the share of them that trips means nothing.

    Attributes
    ----------
    cases
        The cases' labels.
    failures
        By row, why a run failed.
    """

    def answer(self, case: str | int = 0) -> Any:
        """A case's `RareTrips`, `WorstCase`, `Sensitivity` or `SurvivalMap`. Read its `doubts`."""
        if not self.is_complete:
            raise InputError("the search is unfinished, so it has no answer yet; run it again with its file")
        return self.answers[self.case_index(case)]

    def plot(self) -> Figure:
        """The pictures of the first six cases, on one page."""
        self.answer()
        return page_of(summary.headline(self), plots.search_panels(self) or [lambda x: x.set_axis_off()], 3.4)

    def __str__(self) -> str:
        lines = [summary.headline(self)]
        for label, answer in summary.labelled_answers(self):
            lines += [f"  {label}: {answer}", *(f"    not to be trusted: {doubt}" for doubt in answer.doubts)]
        return "\n".join([*lines, *(f"  warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        return f"<SearchResult {summary.headline(self)}>"

    def _repr_html_(self) -> str:
        return as_html([summary.headline(self)], summary.tables(self))
