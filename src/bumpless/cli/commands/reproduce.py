"""bumpless reproduce"""

from __future__ import annotations

import shutil
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import AsJson
from bumpless.cli.printing import print_json, print_table, progress_bar, say
from bumpless.cli.writing import check_outputs, writing

if TYPE_CHECKING:
    from bumpless.papers.records import Item, Value
    from bumpless.papers.reproduction import Reproduction

_STYLES = {"good": "green", "thin": "yellow", "bad": "red", "plain": "dim"}
_WIDEST_PROSE, _WIDEST_SIDE_BY_SIDE = 110, 24


def command(
    paper: Annotated[
        str | None,
        Argument(
            metavar="PAPER",
            help="bioethanol, failure-tolerance, hankel-pairing, nominal-controller or "
            "redundancy-selection. By default, all five.",
        ),
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a page with the tables and the figures.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compute the papers' results again, beside the published ones.

    A value that does not reproduce is a finding, so the exit status is still 0.
    """
    check_outputs({"--report": report})

    with progress_bar("Reproducing") as progress:
        found = bl.reproduce(paper, progress=progress)
    with writing({report: found.report}, quiet=as_json):
        if as_json:
            print_json(found.to_dict())
        else:
            _print(found)


def _print(found: Reproduction) -> None:
    from bumpless.papers import tables
    from bumpless.papers.records import headline

    for each in found.papers:
        say(f"{each.name}: {each.title}", "bold underline")
        _prose(each.citation, each.note)
        for item in each.items:
            _print_item(item)
        say()
    say("Summary", "bold underline")
    for title, header, rows in map(tables.overview, found.papers):
        print_table(header, [[_styled(cell) for cell in row] for row in rows], title=title)
    say("\n" + headline(found.items), "bold")


def _print_item(item: Item) -> None:
    from bumpless.papers import tables

    def theirs(value: Value | None) -> tuple[str, str]:
        return tables.shown(value.published) if value else "", "dim"

    def ours(value: Value | None) -> tuple[str, str]:
        if value is None:
            return "", ""
        return tables.shown(value.ours) + tables.mark(item, value), "" if value.reproduces else "red"

    style = _STYLES[tables.TONES[item.verdict]]
    say(f"\n{item.source}: {item.title} [{tables.verdict(item)}]", f"bold {style}")
    _prose(*tables.remarks(item))
    columns, rows = item.columns, tables.grid(item)
    if len(columns) == 1 and all(len(str(x.published)) <= _WIDEST_SIDE_BY_SIDE for x in item.values):
        print_table(["", "paper", "ours"], [[row, theirs(x), ours(x)] for row, (x,) in rows.items()])
    else:
        lines: list[list[object]] = []
        for row, values in rows.items():
            lines += [[row, ("paper", "dim"), *map(theirs, values)], ["", "ours", *map(ours, values)]]
        print_table(["", "", *columns], lines)
    if item.reasons:
        say()
        _prose(*tables.numbered_reasons(item))


def _styled(cell: object) -> object:
    from bumpless.reports.html.page import Cell

    if not isinstance(cell, Cell):
        return cell
    return f"{cell.text} ({cell.detail})" if cell.detail else cell.text, _STYLES[cell.tone]


def _prose(*paragraphs: str) -> None:
    width = min(shutil.get_terminal_size((_WIDEST_PROSE, 0)).columns, _WIDEST_PROSE)
    for text in paragraphs:
        say(textwrap.fill(text, width, initial_indent="  ", subsequent_indent="  "))
