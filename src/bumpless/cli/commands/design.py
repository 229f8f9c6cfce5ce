"""bumpless design"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import bumpless as bl
from bumpless.cli import gain_source as shared
from bumpless.cli.options import AsJson, Names, Parameters, PlotFile, list_option, named_values, split_names
from bumpless.cli.printing import note, print_json, print_table, say
from bumpless.cli.tuned_file import Pid, Save, check_pid, note_saved, save_tuned
from bumpless.cli.writing import check_outputs, writing
from bumpless.model.errors import InputError


def command(
    source: shared.Source,
    loops: Annotated[
        str,
        Option(
            metavar="Q", help='How many loops: 4, or 3-5, or "all". By default as many as --nominal, or all.'
        ),
    ] = "",
    require: Annotated[Names, list_option("Signals that every candidate must use.")] = None,
    exclude: Annotated[Names, list_option("Rows or columns that no candidate may use.")] = None,
    disturbances: shared.Disturbances = None,
    screen: Annotated[
        str, Option(metavar="none|eigenvalues|dic", help="The test that a pairing must pass.")
    ] = "dic",
    limit: Annotated[Names, list_option("The largest squared deviation of a signal.", "NAME=VALUE")] = None,
    failed: Annotated[Names, list_option("Lost sensors and actuators; these override --require.")] = None,
    effectiveness: shared.Effectiveness = None,
    nominal: Annotated[
        Names, list_option("The installed loops, or their structure. Any other signal costs 10.", "Y:U,…")
    ] = None,
    cost: Annotated[Names, list_option("The hardware cost of using a signal.", "NAME=VALUE")] = None,
    each_fault: Annotated[
        bool, Option("--each-fault", help="Find structures for the loss of each part of --nominal in turn.")
    ] = False,
    trade_off: Annotated[
        str,
        Option(
            metavar="mu|msv|none", help="What the Pareto set weighs against SSD; msv to choose redundancies."
        ),
    ] = "mu",
    rank: Annotated[str, Option(metavar="ssd|cost", help="What puts a candidate first.")] = "ssd",
    top: Annotated[str, Option(metavar="N|all", help="How many candidates of each size to list.")] = "20",
    method: Annotated[str, Option(metavar="NAME", help="The search: auto, exact or genetic.")] = "auto",
    pairing: Annotated[str, Option(metavar="NAME", help="auto, branch-and-bound or assignment.")] = "auto",
    seed: Annotated[int, Option(metavar="N", help="The seed of the genetic search.")] = 1,
    outputs: Annotated[Names, list_option("The plant's candidate outputs, if not its usual ones.")] = None,
    inputs: Annotated[Names, list_option("The plant's candidate inputs, likewise.")] = None,
    base: shared.Base = None,
    mode: shared.Mode = None,
    include: shared.Includes = None,
    parameter: Parameters = None,
    scale: shared.Scales = None,
    plot: PlotFile = None,
    save: Save = None,
    pid: Pid = False,
    as_json: AsJson = False,
) -> None:
    """Select, pair and rank control structures."""
    check_outputs({"--plot": plot, "--save": save}, inputs=[source, *(include or ())])
    check_pid(pid, save)
    if each_fault and not nominal:
        raise InputError("--each-fault needs the loops whose parts may fail; give them with --nominal")
    if each_fault and plot:
        raise InputError("--plot shows one search; replace --each-fault by --failed and the part")
    if not re.fullmatch(r"all|[0-9]{1,9}", top := top.strip().lower()):
        raise InputError(f'--top: cannot read "{top}"; write a whole number, or "all"')
    subject = shared.subject_from(
        source, base, mode, include, parameter, outputs=outputs, inputs=inputs, save=save
    )
    subject, installed = shared.loops_from(subject, nominal)
    options: dict[str, Any] = {
        "require": split_names(require),
        "exclude": split_names(exclude),
        "failed": split_names(failed),
        "effectiveness": named_values("--effectiveness", effectiveness),
        "limits": named_values("--limit", limit),
        "costs": named_values("--cost", cost),
        "nominal": installed or None,
        "top": None if top == "all" else int(top),
        "screen": screen,
        "rank": rank,
        "trade_off": trade_off,
        "method": method,
        "pairing": pairing,
        "seed": seed,
    }
    if loops:
        options["loops"] = _sizes(loops)
    elif nominal and not each_fault:
        options["loops"] = len(options["nominal"])

    needed = [*shared.signals_in(installed), *options["require"], *options["limits"]]
    gains = shared.gains_from(
        source, subject, disturbances, scale, outputs=outputs, inputs=inputs, needed=needed
    )
    for key in ("exclude", "failed"):
        options[key] = shared.among_candidates(subject, gains, options[key])
    saved: list[str] = []
    lost: dict[str, str] = {}
    pairings: dict[str, Sequence[tuple[str, str]] | str]

    def save_pairings(path: Path) -> None:
        saved.extend(save_tuned(path, subject, pairings, pid=pid, after_loss_of=lost))

    if each_fault:
        rankings = bl.design.reconfigured_structures(gains, **options)
        lost = {f"without-{part}": part for part, found in rankings.items() if found.candidates}
        pairings = {"nominal": shared.structure_named(subject, nominal) or gains.pairs(installed)}
        pairings |= {name: rankings[part].candidates[0].pairs for name, part in lost.items()}
        with writing({save: save_pairings}, quiet=True):
            _report_faults(rankings, as_json, saved)
        note_saved(save, saved)
        return
    ranking = bl.design.search_structures(gains, **options)
    pairings = {f"design{place}": each.pairs for place, each in enumerate(ranking.candidates, start=1)}
    with writing({plot: ranking.plot, save if pairings else None: save_pairings}, quiet=as_json or not plot):
        if as_json:
            print_json(ranking.to_dict() | ({"saved": saved} if save else {}))
        else:
            _print_ranking(ranking)
        for caution in ranking.notes:
            note(f"note: {caution}")
    note_saved(save, saved)


def _sizes(text: str) -> list[int] | None:
    if text.strip().lower() == "all":
        return None
    sizes: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,4})\s*(?:[-–]\s*([0-9]{1,4})\s*)?", part)
        if match is None:
            raise InputError(
                f'--loops: cannot read "{text}"; write a whole number, a range such as 3-5, or "all"'
            )
        low, high = sorted((int(match[1]), int(match[2] or match[1])))
        sizes += range(low, high + 1)
    return sizes


def _report_faults(rankings: dict[str, bl.design.Ranking], as_json: bool, saved: list[str]) -> None:
    if as_json:
        faults = [{"fault": fault, **each.to_dict()} for fault, each in rankings.items()]
        print_json({"faults": faults} | ({"saved": saved} if saved else {}))
    else:
        best = [(fault, each.candidates[0]) for fault, each in rankings.items() if each.candidates]
        say(f"{len(best)} of {len(rankings)} faults have a structure to switch to", "bold")
        _print_candidates("", "lost", best)
    for fault, ranking in rankings.items():
        for caution in ranking.notes:
            note(f"note: without {fault}, {caution}")


def _print_ranking(ranking: bl.design.Ranking) -> None:
    tried = f"{ranking.selections:,}"
    if "genetic" in ranking.method:
        tried = f"{ranking.evaluated:,} of {ranking.selections:.3g}"
    pairing = ranking.pairing.replace("-", " ")
    say(f"{ranking.method.capitalize()} search of {tried} selections, paired by {pairing}", "bold")
    if not ranking.candidates:
        say("No structure meets the request.", "bold red")
    _print_candidates("Best candidates", "", list(enumerate(ranking.candidates, 1)))
    against = "μ" if ranking.trade_off == "mu" else "minimum singular value"
    by_size = [(each.loops, each) for each in ranking.pareto]
    _print_candidates(f"Pareto set of SSD and {against}", "loops", by_size)
    if ranking.cheapest and any(each.cost for each in ranking.pareto):
        say(f"\nThe cheapest in the Pareto set: {shared.loops_text(ranking.cheapest.pairs)}")


def _print_candidates(
    title: str, heading: str, labelled: Sequence[tuple[object, bl.design.Candidate]]
) -> None:
    columns = {"SSD": "ssd", "μ": "mu", "RGA number": "rga_number", "MSV": "min_singular_value"}
    if any(each.objective != each.ssd for _, each in labelled):
        columns = {"SSD": "ssd", "inputs' SSD": "input_ssd"} | columns
    if any(each.cost or each.kept_loops for _, each in labelled):
        columns |= {"cost": "cost", "loops kept": "kept_loops"}
    rows = [
        [label, *(getattr(each, key) for key in columns.values()), (shared.loops_text(each.pairs), "cyan")]
        for label, each in labelled
    ]
    print_table([heading, *columns, "output:input"], rows, title=title)
