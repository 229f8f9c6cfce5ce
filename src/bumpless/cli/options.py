"""Options that several commands share, and the checks on them that come before any computing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from bumpless.model.errors import InputError, at_place
from bumpless.model.files import PathLike, check_writable
from bumpless.results.figures import picture_format

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
CsvFile = Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Write the results as CSV.")]
PlotFile = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")
]
ReportFile = Annotated[Path | None, typer.Option("--report", metavar="FILE", help="Write an HTML report.")]
RunFile = Annotated[
    Path | None, typer.Option("-o", "--output", metavar="FILE", help="Store the run as HDF5.")
]
Runs = Annotated[int | None, typer.Option("--runs", metavar="N", help="Another number of runs in each case.")]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", help="Another seed for noise and draws.")]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="The cores to use; by default all.")
]
Signals = Annotated[
    list[str] | None,
    typer.Option("--signals", metavar="A,B,…", help="The signals to show, in place of the plant's key ones."),
]


def given(**options: Any) -> dict[str, Any]:
    """The options that were on the command line."""
    return {key: value for key, value in options.items() if value is not None}


def split_names(values: Iterable[str] | None) -> list[str]:
    """The names in an option that may be repeated, and may hold several with commas between them."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def check_outputs(outputs: Mapping[str, PathLike | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse output paths, given by flag, that cannot be written or that would overwrite what is needed.

    The path of "--plot" must also end in a picture format. Any path may be None, for one not asked for.
    """
    taken = {Path(path): "the input" for path in inputs if path is not None and is_file(path)}
    for flag, path in outputs.items():
        if path is None:
            continue
        with at_place(flag):
            check_writable(path)
            for other, use in taken.items():
                if _same_file(Path(path), other):
                    raise InputError(f"{path} is also {use}, which would be lost; choose another path")
            if flag == "--plot":
                picture_format(path)
        taken[Path(path)] = f"the file of {flag}"


def is_file(path: PathLike) -> bool:
    """False also for a name that no file could have."""
    try:
        return Path(path).is_file()
    except OSError:
        return False


def _same_file(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()
