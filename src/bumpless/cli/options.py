"""Options that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bumpless.model.errors import InputError, at_place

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
STORING = "Store each run as it ends; continue an unfinished file."
StudyFile = Annotated[Path | None, Option("-o", "--output", metavar="FILE", help=STORING)]
StudySource = Annotated[str, Argument(metavar="FILE|NAME", help="A study file, or a built-in study.")]
Parameters = Annotated[
    list[str] | None,
    Option("--parameter", metavar="NAME=VALUE", help="Another value for a parameter of the plant."),
]
Runs = Annotated[int | None, Option("--runs", metavar="N", help="Another number of runs in each case.")]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="Another seed for noise and draws.")]
Workers = Annotated[int | None, Option("--workers", metavar="N", help="The cores to use; by default all.")]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
]
Signals = Annotated[Names, list_option("The signals to show, in place of the plant's key ones.")]


def given(**options: Any) -> dict[str, Any]:
    """The options that were on the command line."""
    return {key: value for key, value in options.items() if value is not None}


def split_names(values: Iterable[str] | None) -> list[str]:
    """The names in an option that may be repeated, and may hold several with commas between them."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def named_values(flag: str, options: Iterable[str] | None) -> dict[str, float]:
    """The values in an option such as "u1=0.5,u2=0.8", which may be repeated."""
    from bumpless.model.spec import as_number

    values: dict[str, float] = {}
    for entry in split_names(options):
        name, equals, value = map(str.strip, entry.rpartition("="))
        if not (name and equals):
            raise InputError(f'{flag}: cannot read "{entry}"; write NAME=VALUE, with a point for decimals')
        if name in values:
            raise InputError(f"{flag}: {name} is given twice; keep one value")
        with at_place(f"{flag} {name}"):
            values[name] = as_number(value)
    return values
