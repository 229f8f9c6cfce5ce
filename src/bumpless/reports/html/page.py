"""What a report is made of, and its HTML. Every text in it is plain text."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Literal, NamedTuple

from bumpless import __version__
from bumpless.reports.html.drawing import Drawing
from bumpless.results.summary import Table
from bumpless.results.wording import cell_text

if TYPE_CHECKING:
    from jinja2 import Template

Tone = Literal["good", "thin", "bad", "plain"]


class Cell(NamedTuple):
    """A table cell that is a judgement. `anchor` is that of the `Listing` it links to."""

    text: str
    tone: Tone = "plain"
    detail: str = ""
    anchor: str = ""


@dataclass(frozen=True)
class Finding:
    """A verdict on one thing, with its reasons and what to be wary of."""

    name: str
    verdict: str
    tone: Tone
    summary: str = ""
    reasons: Sequence[str] = ()
    cautions: Sequence[str] = ()


@dataclass(frozen=True)
class Matrix:
    """Rows that each have a name, and then a `Cell` for each column, or None where nothing was tried."""

    title: str
    header: Sequence[str]
    rows: Sequence[tuple[str, Sequence[Cell | None]]]
    note: str = ""


class VerdictRow(NamedTuple):
    """`details` are (label, fact). The first cell is the judgement, which has the `tone`."""

    name: str
    tone: Tone
    cells: Sequence[str]
    details: Sequence[tuple[str, str]]
    anchor: str = ""
    """That of the `Heading` that its name links to."""


@dataclass(frozen=True)
class Verdicts:
    """A table in which each row has a line of details below it."""

    header: Sequence[str]
    rows: Sequence[VerdictRow]
    note: str = ""


@dataclass(frozen=True)
class Chart:
    title: str
    address: str
    """The picture itself, as a data URL."""


@dataclass(frozen=True)
class Charts:
    """Charts side by side, under the (colour, text) of their curves and over their numbered events."""

    charts: Sequence[Chart]
    curves: Sequence[tuple[str, str]] = ()
    events: Sequence[str] = ()
    note: str = ""


@dataclass(frozen=True)
class Listing:
    """A file's text. It is folded on the screen."""

    name: str
    text: str
    about: str = ""
    anchor: str = ""


@dataclass(frozen=True)
class Listings:
    """Many files, folded together and left out of print."""

    title: str
    files: Sequence[Listing]


@dataclass(frozen=True)
class Commands:
    lines: Sequence[str]


@dataclass(frozen=True)
class Heading:
    text: str
    detail: str = ""
    anchor: str = ""


Part = str | Heading | Finding | Table | Matrix | Verdicts | Drawing | Charts | Listing | Listings | Commands


@dataclass(frozen=True)
class Page:
    """A report. Sections are by title, and those without parts are left out."""

    kind: str
    title: str
    headline: str
    tone: Tone
    facts: dict[str, str]
    sections: dict[str, Sequence[Part]]
    description: str = ""
    cautions: Sequence[str] = ()
    """Warnings that bear on the whole page."""

    def to_html(self) -> str:
        sections = {title: parts for title, parts in self.sections.items() if parts}
        html = _template().render(page=self, sections=sections, version=__version__)
        return html.encode(errors="replace").decode()  # a file name may hold what is not Unicode


def _numeric_columns(table: Table) -> list[bool]:
    return [any(isinstance(x, numbers.Real) for x in column) for column in zip(*table.rows, strict=True)]


@cache
def _template() -> Template:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "kind": lambda part: type(part).__name__,
        "cell_text": cell_text,
        "numeric_columns": _numeric_columns,
    }
    return environment.get_template("page.html")
