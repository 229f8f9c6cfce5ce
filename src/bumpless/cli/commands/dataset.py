"""bumpless dataset"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import bumpless as bl
from bumpless.cli.options import AsJson, Names, Runs, Seed, Workers, given, list_option, split_names
from bumpless.cli.printing import note, print_json, print_table, progress_bar, say
from bumpless.cli.writing import check_outputs
from bumpless.model import file_kinds
from bumpless.model.files import user_path

_MOST_FAILURES_SHOWN = 5


def command(
    source: Annotated[
        str,
        Argument(metavar="FILE|NAME", help="A study file or a built-in study; with --runs, a scenario too."),
    ],
    output: Annotated[
        Path,
        Option("-o", "--output", metavar="PATH", help="A .csv, .parquet or .h5 file; for braatz, a folder."),
    ],
    format_name: Annotated[
        str | None,
        Option("--format", metavar="NAME", help="csv, parquet, hdf5 or braatz; by default after the suffix."),
    ] = None,
    runs: Runs = None,
    seed: Seed = None,
    signals: Annotated[Names, list_option("The columns, in place of every sensor and valve.")] = None,
    normal: Annotated[Names, list_option("Disturbances that count as normal operation.")] = None,
    pad: Annotated[
        bool, Option("--pad", help="Repeat a trip's sample, so that runs are of equal length.")
    ] = False,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Write a study's runs as labelled samples, for fault detection and machine learning."""
    if not user_path(output).is_dir():
        check_outputs({"-o": output}, [source], kind=file_kinds.DATA_SET)

    study = bl.load_study(source, **given(runs=runs, seed=seed, signals=split_names(signals) or None))
    with progress_bar("Data set") as progress:
        summary = bl.write_dataset(
            study,
            output,
            format=format_name,
            normal=split_names(normal),
            pad=pad,
            workers=workers,
            progress=progress,
        )
    if as_json:
        print_json(asdict(summary))
    else:
        say(f"Runs: {summary.runs:,}, of which {summary.tripped:,} tripped. Samples: {summary.samples:,}.")
        print_table(["label", "samples"], summary.labels.items())
        note(f"\nWrote {output}")
    if summary.failed:
        note(f"Runs that failed and are left out: {len(summary.failed):,}")
        for failure in summary.failed[:_MOST_FAILURES_SHOWN]:
            note(f"  {failure}")
        raise Exit(1)
