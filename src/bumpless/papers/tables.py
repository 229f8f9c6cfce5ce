"""A reproduction laid out in rows, in the same words for the terminal and the report."""

from bumpless.papers.records import NO_REASON, Agreement, Item, Paper, Value
from bumpless.reports.html.page import Cell, Tone
from bumpless.results.summary import Table
from bumpless.results.wording import number

TONES: dict[Agreement, Tone] = {
    "reproduces": "good",
    "partly": "thin",
    "differs": "bad",
    "not computed": "plain",
}
CALIBRATED = (
    "calibrated: we fitted our model or tunings with these results in view, so agreement proves little"
)


def overview(paper: Paper) -> Table:
    header, rows = ["in the paper", "what", "values that agree", "verdict"], []
    for item in paper.items:
        judged = Cell(item.verdict, TONES[item.verdict], "calibrated" * item.calibrated)
        rows.append([item.source, item.title, _count(item), judged])
    return Table(f"{paper.name}: {paper.title}", header, rows)


def verdict(item: Item) -> str:
    return f"{item.verdict}, {_count(item)}" if item.values else item.verdict


def grid(item: Item) -> dict[str, list[Value | None]]:
    """By row, the value in each of the item's columns."""
    columns = item.columns
    rows: dict[str, list[Value | None]] = {}
    for value in item.values:
        rows.setdefault(value.row, [None] * len(columns))[columns.index(value.column)] = value
    return rows


def shown(value: float | str) -> str:
    """A value with few decimals, as a printed one has, in full; any other to four digits."""
    if isinstance(value, str):
        return value
    return number(round(value, 9), 6 if round(value, 5) == value else 4)


def mark(item: Item, value: Value) -> str:
    """Nothing for a value that agrees; for another, the number of its reason."""
    return "" if value.reproduces else f" [{item.reasons.index(value.reason or NO_REASON) + 1}]"


def remarks(item: Item) -> list[str]:
    """How our values were obtained and judged."""
    criterion = item.criterion and f"Criterion: {item.criterion}."
    return [text for text in (item.note, criterion, f"This is {CALIBRATED}." * item.calibrated) if text]


def numbered_reasons(item: Item) -> list[str]:
    return [f"[{count}] Differs. {reason}" for count, reason in enumerate(item.reasons, start=1)]


def _count(item: Item) -> str:
    return f"{item.reproduced} of {len(item.values)}" if item.values else ""
