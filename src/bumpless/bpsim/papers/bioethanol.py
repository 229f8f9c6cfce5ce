"""Luppi et al. (2014): the design tables from the paper's own gains, and the runs on our plant."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bumpless import design
from bumpless.bpsim.plant import bioethanol
from bumpless.papers.records import Plot
from bumpless.papers.worksheet import Cells, Worksheet, improvement, loops, trends
from bumpless.results.run import Run


class _Search(NamedTuple):
    """The number of loops, and the signals that a structure must and must not use."""

    size: int
    required: list[str]
    excluded: list[str]
    limit_on_y11: float = 0.26
    """It applies where y11 is excluded."""


_LARGE_GAIN = 0.25
_SEARCHES = {  # sections 3.3.1 and 3.3.2, and Table 6
    "NC0": _Search(6, ["y10", "y13"], []),
    "NC1": _Search(5, ["y10", "y13"], []),
    "NC2": _Search(4, ["y10", "y13"], []),
    "NC3": _Search(3, ["y10", "y13"], []),
    "NC4": _Search(4, ["y3", "y10", "y13"], ["y11"]),
    "RC1": _Search(4, ["y3", "y10", "y13"], ["y11", "u1"]),
    "RC1′": _Search(5, ["y3", "y10", "y13"], ["y11", "u1"]),
    "RC2": _Search(4, [], ["y11", "u3"]),
    "RC3": _Search(4, ["y13"], ["y11", "u4"]),
    "RC4": _Search(4, ["y10"], ["y11", "u6"]),
    "RC5": _Search(5, ["y10", "y13"], ["y11", "y7"]),
    "RC6": _Search(4, [], ["y11", "y3"]),
    "RC7": _Search(4, [], ["y11", "y10"]),
    "RC8": _Search(4, [], ["y11", "y13"]),
}
_SEARCHES |= {
    f"{name}, limit {limit}": _SEARCHES[name]._replace(limit_on_y11=limit)
    for name, limit in (("RC1′", 0.28), ("RC2", 0.27), ("RC6", 0.27))
}
_LOST_INPUT = {"F1, F5": "u1", "F2, F6": "u3", "F3, F7": "u4", "F4, F8": "u6"}
_SCENARIOS = {f"NC{n}": f"udds-NC{n}" for n in range(4)} | {"NC4": "udds"}
_SCENARIOS |= {f"F{n}": f"F{n}-unreconfigured" for n in range(1, 9)}
_SWITCHES = {f"RC{n}": f"F{n}" for n in (1, 2, 5, 6)}
"""By structure, the fault that switches to it, which is also the built-in scenario that does so."""
_SCENARIOS |= _SWITCHES
_BASES = {name: _SWITCHES.get(name, "NC4") for name in _SCENARIOS if name != "NC4"}
"""A switch is compared with its fault left alone, and any other run with NC4."""


def compute(sheet: Worksheet) -> None:
    _gain_signs(sheet)
    _design(sheet)
    _closed_loop(sheet)


def _gain_signs(sheet: Worksheet) -> None:
    own = design.plant_gains(bioethanol()).scaled()
    matrix, columns = np.hstack([own.G, own.D]), own.inputs + own.disturbances
    printed = sheet.published("table-9")
    large = {place: gain for place, gain in printed.items() if abs(float(gain)) >= _LARGE_GAIN}
    sheet.compare("table-9", lambda y, u: matrix[own.outputs.index(y), columns.index(u)], published=large)


def _design(sheet: Worksheet) -> None:
    printed = sheet.published("table-9")
    outputs, inputs = [f"y{n}" for n in range(1, 15)], [f"u{n}" for n in range(1, 7)]
    matrix = np.array([[printed[y, u] for u in (*inputs, "d2")] for y in outputs])
    gains = design.Gains(matrix[:, :-1], matrix[:, -1:], outputs=outputs, inputs=inputs, disturbances="d2")
    structures: dict[str, tuple[tuple[str, str], ...]] = {}
    for key in ("table-3", "table-7"):
        sheet.compare(key, partial(_best_structure, gains))
        structures |= {name: gains.pairs(str(text)) for (name, _), text in sheet.published(key).items()}
    for faults, lost in _LOST_INPUT.items():
        structures[faults] = tuple(pair for pair in structures["NC4"] if lost not in pair)
    deviations = {name: design.analyze(gains, pairs).deviations for name, pairs in structures.items()}
    for key in ("table-4", "table-10", "table-11"):
        sheet.compare(key, lambda signal, name: deviations[name][signal])


def _best_structure(gains: design.Gains, row: str, _: str) -> str:
    size, required, excluded, limit = _SEARCHES[row]
    limits = {"y11": limit} if "y11" in excluded else {}
    found = design.search_structures(
        gains,
        size,
        require=required,
        exclude=excluded,
        limits=limits,
        screen="eigenvalues",
        top=1,
        trade_off="none",
    )
    return loops(found.candidates[0].pairs if found.candidates else ())


def _closed_loop(sheet: Worksheet) -> None:
    keys = ("table-13", "table-14", "table-15")
    tables = {place: value for key in keys for place, value in sheet.published(key).items()}
    scenarios = {name: {"like": builtin} for name, builtin in _SCENARIOS.items()}
    recorded = {signal for signal, _ in tables} | {"d2", "ethanol_flow"}
    runs = {name: run for name, (run,) in sheet.simulate(scenarios, recorded).items()}

    comparisons = {f"{new} against {base}": (new, base) for new, base in [*_BASES.items(), ("NC4", "NC2")]}
    benefits = {f"{signal}: {name}": (signal, name) for signal in recorded for name in comparisons}

    def gain(signal: str, comparison: str) -> float | str:
        new, base = (runs[name] for name in comparisons[comparison])
        return improvement(*(_index(run, signal, _fault_time(new)) for run in (new, base)))

    def drawn(figure: str, signals: list[str], names: list[str]) -> list[Plot]:
        return trends(figure, signals, {name: runs[name] for name in names})

    for key in keys:
        sheet.compare(key, gain, published=_improvements(sheet.published(key), tables))
    sheet.compare(
        "benefits",
        lambda row, _: gain(*benefits[row]),
        [
            *drawn("Figure 7", ["d2"], ["NC4"]),
            *drawn("Figure 8", ["y11"], ["NC2", "NC4", "NC0"]),
            *drawn("Figure 11", ["u5", "y11"], ["F1", "RC1"]),
            *drawn("Figure 13", ["y3", "y7"], ["F2", "RC2"]),
            *drawn("Figure 15", ["y7", "y11"], ["F5", "RC5"]),
        ],
    )
    sheet.compare(
        "peaks",
        lambda signal, name: runs[name].emax(signal, start=_fault_time(runs[name])),
        [
            *drawn("Figure 8", ["y1"], ["NC0", "NC4"]),
            *drawn("Figure 9", ["y8", "u1"], ["NC0", "NC4"]),
            *drawn("Figure 12", ["y7", "y8"], ["F1", "RC1"]),
        ],
    )
    sheet.compare(
        "ethanol",
        lambda name, _: "tripped" if runs[name].trip else runs[name].total("ethanol_used"),
        [
            *drawn("Figure 10", ["y12", "ethanol_flow"], ["NC0", "NC4"]),
            *drawn("Figure 14", ["y12", "ethanol_flow"], ["NC4", "F4"]),
        ],
    )


def _improvements(table: Cells, all_tables: Cells) -> Cells:
    """The EIPs that follow from a published table of IAE and Eu. A valve idle in the base has none."""
    return {
        (signal, f"{name} against {base}"): improvement(value, all_tables[signal, base])
        for (signal, name), value in table.items()
        if (base := _BASES.get(name)) and all_tables[signal, base]
    }


def _index(run: Run, signal: str, start: float) -> float | str:
    if run.trip:
        return "tripped"
    return (run.eu if signal in run.tags("input") else run.iae)(signal, start=start)


def _fault_time(run: Run) -> float:
    return next((event.time for event in run.events if event.kind == "fault"), 0.0)
