"""What `reproduce` returns: papers, their tables and figures, and each value beside ours."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from numpy.typing import ArrayLike

from bumpless.model.errors import choose

Agreement = Literal["reproduces", "partly", "differs", "not computed"]
AGREEMENTS: tuple[Agreement, ...] = ("reproduces", "partly", "differs", "not computed")
NO_REASON = "We know of no reason."


@dataclass(frozen=True)
class Value:
    """One published number or statement, and ours."""

    row: str
    column: str
    published: float | str
    ours: float | str
    reproduces: bool
    reason: str | None
    """Why it differs, if it does and we know."""


class Curve(NamedTuple):
    name: str
    x: ArrayLike
    y: ArrayLike
    tripped: bool = False


@dataclass(frozen=True, eq=False)
class Plot:
    """Our drawing of what one of the paper's figures shows."""

    title: str
    x_label: str
    curves: Sequence[Curve]
    logarithmic_x: bool = False
    dotted: bool = False
    """Whether each point is a result of its own, and so is marked."""


@dataclass(frozen=True)
class Item:
    """A table, a figure or a claim."""

    key: str
    source: str
    """Where the paper has it."""
    title: str
    criterion: str
    """What a value must meet to count as reproduced."""
    note: str
    """How ours were obtained, or why there are none."""
    calibrated: bool
    """Whether we fitted our model or tunings to these results, so that agreement proves little."""
    columns: tuple[str, ...] = field(default=(), repr=False)
    values: tuple[Value, ...] = field(default=(), repr=False)
    plots: tuple[Plot, ...] = field(default=(), repr=False, compare=False)

    @property
    def reproduced(self) -> int:
        """How many of the values meet the criterion."""
        return sum(value.reproduces for value in self.values)

    @property
    def verdict(self) -> Agreement:
        """Whether all, some or none of the values do."""
        if not self.values:
            return "not computed"
        return {0: AGREEMENTS[2], len(self.values): AGREEMENTS[0]}.get(self.reproduced, "partly")

    @property
    def reasons(self) -> list[str]:
        """Each reason for a difference, once. The last may say that we know of none."""
        found = dict.fromkeys(value.reason or NO_REASON for value in self.values if not value.reproduces)
        return sorted(found, key=lambda reason: reason == NO_REASON)

    def __getitem__(self, place: str | tuple[str, str]) -> Value:
        """The value in a row and column. The row is enough if it has only one."""
        row, *column = (place,) if isinstance(place, str) else place
        row = choose("row", row, dict.fromkeys(value.row for value in self.values))
        cells = {value.column: value for value in self.values if value.row == row}
        return cells[choose("column", "".join(column or cells), cells)]

    def to_dict(self) -> dict[str, Any]:
        texts = {name: getattr(self, name) for name in ("key", "source", "title", "criterion", "note")}
        values = [dict(vars(value)) for value in self.values]
        return texts | {"verdict": self.verdict, "calibrated": self.calibrated, "values": values}


@dataclass(frozen=True)
class Paper:
    """One paper. `paper["table-4"]` is its item of that key."""

    name: str
    title: str
    citation: str
    note: str
    """What holds for all of its items."""
    items: tuple[Item, ...] = field(repr=False)

    def __getitem__(self, key: str) -> Item:
        items = {item.key: item for item in self.items}
        return items[choose("item", key, items)]

    def to_dict(self) -> dict[str, Any]:
        texts = {name: getattr(self, name) for name in ("name", "title", "citation", "note")}
        return texts | {"counts": tally(self.items), "items": [item.to_dict() for item in self.items]}


def tally(items: Sequence[Item]) -> Mapping[Agreement, int]:
    """How many items reproduce in full, in part, not at all, or cannot be computed."""
    counts = Counter(item.verdict for item in items)
    return {verdict: counts[verdict] for verdict in AGREEMENTS}


def headline(items: Sequence[Item]) -> str:
    whole, partly, none, absent = tally(items).values()
    text = f"Of {len(items)} tables, figures and claims, {whole} reproduce in full, {partly} in part"
    return f"{text} and {none} not at all" + (f"; {absent} cannot be computed." if absent else ".")
