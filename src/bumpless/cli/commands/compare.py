"""bumpless compare"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import AsJson, PlotFile, Signals, split_names
from bumpless.cli.printing import print_json, say
from bumpless.cli.writing import check_outputs, writing
from bumpless.model.errors import InputError, at_place
from bumpless.model.units import parse_time


def command(
    sources: Annotated[
        list[str],
        Argument(
            metavar="BASE OTHER…", help="Stored runs, scenario files or built-in scenarios, the base first."
        ),
    ],
    plot: PlotFile = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help='Where the metrics start, such as "10 h".')
    ] = None,
    end: Annotated[
        str | None, Option(metavar="TIME", help="Where they end; by default with the shortest run.")
    ] = None,
    signals: Signals = None,
    as_json: AsJson = False,
) -> None:
    """Set runs side by side: outcomes, events, limits and errors."""
    if len(sources) < 2:
        raise InputError("a comparison needs two runs or more; give the base first, then the others")
    check_outputs({"--plot": plot}, inputs=sources)
    for flag, time in (("--start", start), ("--end", end)):
        with at_place(flag):
            parse_time(0.0 if time is None else time, "s")

    from bumpless.results.comparison import compare_runs
    from bumpless.results.figures import preparing_to_draw, save_figure

    shown = split_names(signals)
    with preparing_to_draw(plot is not None):
        comparison = compare_runs(_runs_from(sources, shown), start, end, warn=False)

    def draw(path: Path) -> None:
        save_figure(bl.plot_runs(comparison.runs, shown, start=start, end=end), path)

    with writing({plot: draw}, quiet=as_json):
        if as_json:
            print_json(_as_json(comparison))
        else:
            _print(comparison, shown)


def _print(comparison: bl.Comparison, shown: list[str]) -> None:
    from bumpless.cli import runs
    from bumpless.results.comparison import comparison_tables

    events, limits, *metrics = comparison_tables(comparison, shown)
    for name, run in zip(comparison.names, comparison.runs, strict=True):
        runs.print_outcome(run, name)
    runs.print_tables([events, limits])
    if comparison.flags:
        say("\n" + " ".join(comparison.flags), "yellow")
    runs.print_tables(metrics)


def _runs_from(sources: list[str], signals: list[str]) -> list[bl.Run]:
    """Every source is read and checked before any is run. Runs of one name go by their sources."""
    from bumpless.cli import runs
    from bumpless.results.storage import is_stored
    from bumpless.results.summary import check_one_plant

    loaded = [bl.load_run(source) if is_stored(source) else bl.load_scenario(source) for source in sources]
    ready = [
        each if isinstance(each, bl.Run) else runs.prepare_checked(each, source, signals)
        for source, each in zip(sources, loaded, strict=True)
    ]
    check_one_plant(sources, [each.plant if isinstance(each, bl.Run) else each.plant.name for each in ready])
    found = [each if isinstance(each, bl.Run) else runs.simulate_with_progress(each) for each in ready]
    names = [run.name for run in found]
    pairs = zip(sources, found, strict=True)
    return [replace(run, name=source) if names.count(run.name) > 1 else run for source, run in pairs]


def _as_json(comparison: bl.Comparison) -> dict[str, Any]:
    from bumpless.cli.runs import outcome_as_json
    from bumpless.results.comparison import all_metrics

    metrics = all_metrics(comparison)
    metrics["totals"] = metrics.pop("total")
    described = []
    for name, run in zip(comparison.names, comparison.runs, strict=True):
        own = {metric: {tag: row[name] for tag, row in rows.items()} for metric, rows in metrics.items()}
        described.append(outcome_as_json(run) | {"name": name} | own)
    return {"start": comparison.start, "end": comparison.end, "flags": comparison.flags, "runs": described}
