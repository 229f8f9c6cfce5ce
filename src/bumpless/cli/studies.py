"""Prints a study's result. It is apart from `runs`, so that a single run does not import the statistics."""

from collections.abc import Sequence

from bumpless.cli.printing import say
from bumpless.cli.runs import print_tables
from bumpless.studies.results import summary
from bumpless.studies.results.result import StudyResult


def print_study(result: StudyResult, signals: Sequence[str] = ()) -> None:
    tables = summary.tables(result, signals)
    say(summary.headline(result), "bold")
    if result.header.description:
        say(result.header.description.strip(), "dim")
    print_tables(tables)
