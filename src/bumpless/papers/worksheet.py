"""What a paper's function works on: the published values, a way to simulate, and a place for ours.

A paper's TOML file has `title`, `citation`, `note`, `function` and, by key, its `items`. An item has:

- `source`, `title` and `note`; and `calibrated = true` if we fitted something to it.
- `published`: a table with "|" between its cells. An empty cell is not compared. Without a table the item
  is one that cannot be computed, and its note says why.
- `criterion`: a `kind` of `CRITERIA`, with that rule's arguments. The default is "same".
- `reasons`: by the name of an entry of the file's own `reasons`, patterns for the "row | column" that it
  explains. A reason is shown only for a value that does differ, and never decides a verdict.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from bumpless.model.aspects import TRUE, signal_of
from bumpless.papers.criteria import CRITERIA
from bumpless.papers.records import Curve, Item, Paper, Plot, Value
from bumpless.results.run import Run
from bumpless.results.run_data import eip
from bumpless.results.wording import shown_unit, spelt_out

Cells = Mapping[tuple[str, str], float | str]
Scenarios = Mapping[str, Mapping[str, Any]]
"""By name, a scenario as plain data. With `like`, it is that built-in one with the other keys changed."""
Simulator = Callable[[Scenarios, Collection[str], Sequence[int]], dict[str, list[Run]]]


class Worksheet:
    """One paper, while it is worked through. `progress` gets the share of its items that are done."""

    def __init__(
        self, name: str, content: Mapping[str, Any], simulator: Simulator, progress: Callable[[float], None]
    ) -> None:
        self._name, self._content, self._simulator, self._progress = name, content, simulator, progress
        self._filled: dict[str, Item] = {}

    def simulate(
        self, scenarios: Scenarios, recorded: Collection[str], seeds: Sequence[int] = (1,)
    ) -> dict[str, list[Run]]:
        """By the scenario's name, a run for each seed."""
        return self._simulator(scenarios, recorded, seeds)

    def published(self, key: str) -> Cells:
        """An item's table, by row and column."""
        (_, *columns), *rows = self._lines(key)
        return {
            (row, column): _number_or_words(cell)
            for row, *cells in rows
            for column, cell in zip(columns, cells, strict=True)
            if cell
        }

    def compare(
        self,
        key: str,
        ours: Callable[[str, str], float | str | bool],
        plots: Sequence[Plot] = (),
        published: Cells | None = None,
    ) -> None:
        """Judge `ours(row, column)` against each cell of the item's table, or of one derived from it."""
        entry = self._content["items"][key]
        arguments = dict(entry.get("criterion", {}))
        criterion = CRITERIA[arguments.pop("kind", "same")](**arguments)
        values = []
        for (row, column), theirs in (published or self.published(key)).items():
            mine = ours(row, column)
            mine = ("no", "yes")[mine] if isinstance(mine, bool) else mine
            mine = mine if isinstance(mine, str) else float(mine)
            agrees = criterion.is_met(theirs, mine)
            reason = None if agrees else self._reason(entry, f"{row} | {column}")
            values.append(Value(row, column, theirs, mine, agrees, reason))
        used = dict.fromkeys(value.column for value in values)
        columns = dict.fromkeys(name for name in self._lines(key)[0] if name in used) | used
        self._filled[key] = _item(
            key, entry, criterion.text, columns=tuple(columns), values=tuple(values), plots=tuple(plots)
        )
        self._progress(len(self._filled) / sum("published" in x for x in self._content["items"].values()))

    def finished(self) -> Paper:
        """The paper, with its items in the file's order. One with a table must have been compared."""
        content = self._content
        items = tuple(
            self._filled[key] if "published" in entry else _item(key, entry)
            for key, entry in content["items"].items()
        )
        return Paper(self._name, content["title"], content["citation"], content["note"], items)

    def _lines(self, key: str) -> list[list[str]]:
        table = self._content["items"][key]["published"]
        return [[cell.strip() for cell in line.split("|")] for line in table.splitlines()]

    def _reason(self, entry: Mapping[str, Any], place: str) -> str | None:
        for name, patterns in entry.get("reasons", {}).items():
            if any(fnmatchcase(place, pattern) for pattern in patterns):
                return str(self._content["reasons"][name])
        return None


def trends(figure: str, signals: Sequence[str], runs: Mapping[str, Run]) -> list[Plot]:
    """A plot for each of the signals, with its true value in each run."""
    plots, first = [], next(iter(runs.values()))
    for column in signals:
        tag = signal_of(column)
        info = first.signals[tag]
        shown = TRUE.of(tag) if TRUE.of(tag) in first.columns else column
        curves = [  # copies, since a view would keep the run's whole record alive
            Curve(name, run.time.copy(), run[shown].copy(), run.trip is not None)
            for name, run in runs.items()
        ]
        words = [column, spelt_out(info.name) * (info.name != tag), shown_unit(info.unit)]
        title = ", ".join(filter(None, words))
        plots.append(Plot(f"{figure}: {title}", f"time, {first.time_unit}", curves))
    return plots


def improvement(new: float | str, base: float | str) -> float | str:
    """The EIP in per cent. If either is a word, such as "tripped", it is that word."""
    if isinstance(new, str) or isinstance(base, str):
        return new if isinstance(new, str) else base
    return eip(new, base)


def loops(pairs: Collection[tuple[str, str]]) -> str:
    """A structure as text, "y7:u1, y3:u3", always in the order of its inputs."""
    ordered = sorted(pairs, key=lambda pair: (len(pair[1]), pair[1]))
    return ", ".join(f"{output}:{moved}" for output, moved in ordered) or "none"


def _item(key: str, entry: Mapping[str, Any], criterion: str = "", **results: Any) -> Item:
    note, calibrated = entry.get("note", ""), entry.get("calibrated", False)
    return Item(key, entry["source"], entry["title"], criterion, note, calibrated, **results)


def _number_or_words(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell
