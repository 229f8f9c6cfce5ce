"""Options that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

Names = list[str] | None
"""The values of an option that may be repeated, for `split_names`."""


def list_option(help_text: str, metavar: str = "A,B,…") -> Any:
    return Option(metavar=metavar, help=help_text)


AsJson = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]
CsvFile = Annotated[Path | None, Option("--csv", metavar="FILE", help="Write the results as CSV.")]
PlotFile = Annotated[
    Path | None, Option("--plot", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")
]
ReportFile = Annotated[Path | None, Option("--report", metavar="FILE", help="Write an HTML report.")]
RunFile = Annotated[Path | None, Option("-o", "--output", metavar="FILE", help="Store the run as HDF5.")]
Runs = Annotated[int | None, Option("--runs", metavar="N", help="Another number of runs in each case.")]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="Another seed for noise and draws.")]
Workers = Annotated[int | None, Option("--workers", metavar="N", help="The cores to use; by default all.")]
Signals = Annotated[Names, list_option("The signals to show, in place of the plant's key ones.")]


def given(**options: Any) -> dict[str, Any]:
    """The options that were on the command line."""
    return {key: value for key, value in options.items() if value is not None}


def split_names(values: Iterable[str] | None) -> list[str]:
    """The names in an option that may be repeated, and may hold several with commas between them."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]
