"""What is worth saying about runs, as sentences and tables for the terminal, notebooks and pictures."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bumpless.model.aspects import TARGET, TRUE, signal_of
from bumpless.model.errors import InputError
from bumpless.results.records import Bound, Event, place_of
from bumpless.results.run_data import RunData
from bumpless.results.tally import differ, no_tally
from bumpless.results.wording import cell_text, number, quantity, shown_unit, spelt_out

_MOST_EVENTS, _MOST_BOUNDS, _MOST_SWITCHES = 20, 4, 3
_FEW_VALVES = 4
_VISIBLE = 0.2  # of an ISE; sampling the noise less often changes it by less


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


def outcome_text(run: RunData) -> str:
    """How a run ended, as the rest of a sentence that starts with its name."""
    end = quantity(run.end_time, run.time_unit)
    switches = [event for event in run.events if event.kind == "switch"]
    switched = ", ".join(f"to {each.target} at {quantity(each.time, run.time_unit)}" for each in switches)
    if len(switches) > _MOST_SWITCHES:
        switched = f"{len(switches)} times"
    if run.trip is None:
        faulty = any(event.kind == "fault" for event in run.events)
        return f"{'survives' if faulty else 'completes'} all {end}" + (switched and f", switched {switched}")
    trip, info = run.trip, run.signals[run.trip.signal]
    passed = f"{'above' if trip.side == 'high' else 'below'} {quantity(trip.limit, info.unit)}"
    despite = switched and f", though switched {switched}"
    return f"trips at {end}: {in_words(run, trip.signal)} {passed}{despite}"


def in_words(run: RunData, column: str) -> str:
    """A signal's descriptive name, such as "reactor pressure"."""
    return spelt_out(run.signals[signal_of(column)].name)


def labelled(run: RunData, column: str) -> str:
    """Both names of a signal, such as "xmeas7 reactor pressure"."""
    tag = signal_of(column)
    return column if run.signals[tag].name == tag else f"{column} {in_words(run, tag)}"


def event_text(run: RunData, event: Event) -> str:
    """An event's text, with a failed part or a disturbance also named in words."""
    info = run.signals.get(event.target)
    if event.kind not in ("fault", "disturbance", "setpoint") or info is None or info.name == event.target:
        return event.text
    return event.text.replace(event.target, f"{event.target} ({in_words(run, event.target)})", 1)


def names_side_by_side(runs: Sequence[RunData]) -> tuple[str, ...]:
    """Distinct names for runs, which must be of one plant."""

    names: list[str] = []
    for run in runs:
        if not isinstance(run, RunData):
            raise InputError(f"expected a Run, but got {run!r:.60}; call simulate or load_run first")
        choices = (run.name, *(f"{run.name} ({count})" for count in range(2, len(runs) + 2)))
        names.append(next(name for name in choices if name not in names))
    check_one_plant(names, [run.plant for run in runs])
    return tuple(names)


def check_one_plant(names: Sequence[str], plants: Sequence[str]) -> None:
    for name, plant in zip(names, plants, strict=True):
        if plant != plants[0]:
            raise InputError(
                f'"{names[0]}" is of the plant {plants[0]}, and "{name}" of {plant}; '
                "only runs of one plant can be compared"
            )


def merged_events(runs: Sequence[RunData]) -> list[tuple[Event, list[int]]]:
    """All events in order of time, each once, with the positions of the runs that have it."""
    owners: dict[Event, list[int]] = {}
    for position, run in enumerate(runs):
        for event in dict.fromkeys(run.events):
            owners.setdefault(event, []).append(position)
    return sorted(owners.items(), key=lambda item: item[0].time)


def shown_signals(runs: Sequence[RunData], asked: str | Sequence[str] | None = None) -> list[str]:
    """Those asked for. By default: what tripped, the key signals, and faulty and re-assigned parts."""
    if asked:
        columns = [runs[0].tag(name) for name in ([asked] if isinstance(asked, str) else asked)]
        for column in columns:
            runs[0][column]  # says why, if it has no records
        return list(dict.fromkeys(columns))
    events = [event for run in runs for event in run.events]
    tags = [run.trip.signal for run in runs if run.trip] + list(runs[0].key_signals)
    tags += [event.target for event in events if event.kind in ("fault", "setpoint", "interlock")]
    tags += [valve for event in events for valve in event.valves]
    return [tag for tag in dict.fromkeys(tags) if all(tag in run.columns for run in runs)]


def if_defined(metric: Callable[[str], Any], name: str) -> Any:
    """A metric's value, or None where it has none, as a ratio with a divisor of zero."""
    try:
        return metric(name)
    except InputError:
        return None


def run_tables(run: RunData, signals: Sequence[str] | None = None) -> list[Table]:
    outputs, others = outputs_and_others([run], signals)
    limits = [[*limit_cells(run, bound), bound.nearest, bound.margin] for bound in nearest_bounds([run])]

    def spread(column: str) -> list[object]:
        name = TRUE.of(column) if TRUE.of(column) in run.columns else column  # a reading may be frozen
        values = run[name]
        return [*signal_cells(run, column), run.mean(name), values.min(), values.max()]

    spreads = ["signal", "unit", "mean", "min", "max"]
    totals = [
        [name.replace("_", " "), total[0], if_defined(run.total, name)] for name, total in run.totals.items()
    ]
    return [
        event_table([run], [run.name]),
        Table("Nearest shutdown limits", ["signal", "unit", "limit", "nearest", "margin"], limits),
        Table("Outputs", [*spreads, "IAE", "emax"], [[*spread(x), run.iae(x), run.emax(x)] for x in outputs]),
        Table("Inputs", [*spreads, "Eu"], [[*spread(x), if_defined(run.eu, x)] for x in others]),
        Table("Totals", ["", "", ""], totals),
        Table(
            "The records are too coarse to show these in trends, min and max; shorten record_every",
            ["signal", "metric", "by the records", "in truth"],
            [row for column in (*outputs, *others) for row in _misrepresented(run, column)],
        ),
    ]


def _misrepresented(run: RunData, tag: str) -> list[list[object]]:
    """The signal's ISE or Eu, if the records give a clearly different one."""
    metric = "eu" if run.signals[signal_of(tag)].kind == "input" else "ise"
    if (true := run.tally.whole.get(f"{metric}_{tag}")) is None or run._rests(tag):
        return []
    recorded = getattr(replace(run, tally=no_tally()), metric)(tag)
    row = [labelled(run, tag), "Eu" if metric == "eu" else "ISE", recorded, true]
    return [row] if differ(recorded, true, tolerance=_VISIBLE) else []


def as_html(lines: Iterable[str], tables: Iterable[Table]) -> str:
    import html

    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell_text(x))}</{tag}>" for x in cells) + "</tr>"

    parts = [f"<p><strong>{html.escape(line)}</strong></p>" for line in lines]
    for title, header, rows in tables:
        if rows:
            body = row(header, "th") + "".join(row(cells, "td") for cells in rows)
            parts.append(f"<table><caption>{html.escape(title)}</caption>{body}</table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'  # "$" is a unit


def outputs_and_others(runs: Sequence[RunData], signals: Sequence[str] | None) -> tuple[list[str], list[str]]:
    columns = shown_signals(runs, signals)
    kinds = {x: runs[0].signals[signal_of(x)].kind for x in columns}
    aimed = [x for x in columns if all(TARGET.of(signal_of(x)) in run.columns for run in runs)]
    outputs = [x for x in columns if kinds[x] == "output" or (kinds[x] == "internal" and x in aimed)]
    others = [column for column in columns if column not in outputs]
    if not signals and not others:
        valves = [tag for tag in runs[0].tags("input") if all(tag in run.columns for run in runs)]
        moved = [tag for tag in valves if any(run[tag].min() < run[tag].max() for run in runs)]
        others = moved if len(moved) <= _FEW_VALVES else []
    return outputs, others


def event_table(runs: Sequence[RunData], names: Sequence[str]) -> Table:
    rows: list[list[object]] = []
    for event, owners in merged_events(runs):
        where = "all" if len(owners) == len(runs) else ", ".join(names[owner] for owner in owners)
        text = event_text(runs[owners[0]], event)
        rows.append([event.time, *([where] if len(runs) > 1 else []), event.kind, text])
    if len(rows) > _MOST_EVENTS:
        half = _MOST_EVENTS // 2
        rows[half:-half] = [[*[None] * (len(rows[0]) - 1), f"… {len(rows) - 2 * half} more"]]
    return Table("Events", [runs[0].time_unit, *(["run"] if len(runs) > 1 else []), "kind", "what"], rows)


def nearest_bounds(runs: Sequence[RunData]) -> list[Bound]:
    """The shutdown limits that the runs came nearest to, as a share of the room that they started with."""
    shares = []
    for run in runs:
        for bound in run.bounds:
            room = abs(bound.limit - run.signals[bound.signal].nominal)
            if bound.trips:
                shares.append((bound.margin / room if room else 0.0, bound))
    nearest: dict[tuple[str, str, float], Bound] = {}
    for _, bound in sorted(shares, key=lambda pair: pair[0]):
        nearest.setdefault(place_of(bound), bound)
    return list(nearest.values())[:_MOST_BOUNDS]


def signal_cells(run: RunData, column: str) -> list[object]:
    return [labelled(run, column), shown_unit(run.signals[signal_of(column)].unit)]


def limit_cells(run: RunData, bound: Bound) -> list[object]:
    return [*signal_cells(run, bound.signal), f"{'≤' if bound.side == 'high' else '≥'} {number(bound.limit)}"]
