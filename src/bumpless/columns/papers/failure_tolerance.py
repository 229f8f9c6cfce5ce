"""Chang and Yu (1991): the steady-state tests, and the three simulated failures."""

from functools import partial

import numpy as np

from bumpless import design
from bumpless.columns import chiang_luyben, wood_berry
from bumpless.design.measures.tolerance import Subsystem
from bumpless.papers.worksheet import Scenarios, Worksheet, trends
from bumpless.results.run import Run

_TUNING_OF_FIGURE_4 = (0.05, 0.02)
_DETUNED = (0.005, 0.09, 0.009, 0.09)
_SETTLED = 1e-9  # below this, errors are rounding, and may grow or shrink by chance


def compute(sheet: Worksheet) -> None:
    _steady_state(sheet)
    _wood_berry_runs(sheet)
    _chiang_luyben_runs(sheet)


def _steady_state(sheet: Worksheet) -> None:
    small, large = design.plant_gains(wood_berry()), design.plant_gains(chiang_luyben())
    sheet.compare("rga-wood-berry", partial(_relative_gain, small))
    sheet.compare("rga-chiang-luyben", partial(_relative_gain, large))
    blocks = {f"{side} decoupling": _subsystems(large, side) for side in ("output", "input")}
    by_output, by_input = _table(blocks["output decoupling"]), _table(blocks["input decoupling"])
    sheet.compare("table-2", lambda row, column: by_output[row][column])
    sheet.compare("table-3", lambda row, column: by_input[row][column])
    sheet.compare(
        "controllability",
        lambda row, _: " ".join(name for name, x in blocks[row].items() if x.answer == "no"),
    )
    without_m2 = blocks["output decoupling"]["(1,3,4)"]
    worked = {
        "loop gain without x1": (small.G * _TUNING_OF_FIGURE_4 @ np.linalg.inv(small.G))[1, 1],
        "last entry of Λ (1,3,4)": without_m2.brg[2, 2],
        "det of Λ (1,3,4)": without_m2.determinant,
    }
    sheet.compare("worked-examples", lambda row, _: worked[row])


def _relative_gain(gains: design.Gains, output: str, moved: str) -> float:
    return float(design.rga(gains)[gains.outputs.index(output), gains.inputs.index(moved)])


def _subsystems(gains: design.Gains, side: str) -> dict[str, Subsystem]:
    found = design.complete_integral_controllability(gains, side).subsystems
    return {"(" + ",".join(output[1:] for output, _ in each.pairs) + ")": each for each in found}


def _table(blocks: dict[str, Subsystem]) -> dict[str, dict[str, float | str]]:
    """By row and column, as in Tables II and III: a row for each loop of each subsystem."""
    return {
        f"{name} {loop + 1}": {f"Λ{count}": entry for count, entry in enumerate(block.brg[loop], start=1)}
        | {"RGA": relative_gain, "det": block.determinant, "SRG": block.root_sum or "none"}
        for name, block in blocks.items()
        for loop, relative_gain in enumerate(block.rga_diagonal)
    }


def _wood_berry_runs(sheet: Worksheet) -> None:
    scenarios: Scenarios = {
        "input decoupling, healthy": {"like": "chang-yu-4", "faults": ()},
        "input decoupling, x1 lost": {"like": "chang-yu-4"},
        "output decoupling, x1 lost": {"like": "chang-yu-4-output"},
    }
    runs = {name: run for name, (run,) in sheet.simulate(scenarios, ("x1", "x2")).items()}
    drawn = {f"{side} decoupling": runs[f"{side} decoupling, x1 lost"] for side in ("input", "output")}
    sheet.compare(
        "figure-4", lambda row, _: _outcome(runs[row], "x2"), trends("Figure 4", ["x1", "x2"], drawn)
    )


def _chiang_luyben_runs(sheet: Worksheet) -> None:
    outputs = ("x1", "x2", "x3", "x4")
    decoupler = partial(
        design.decouple, chiang_luyben(), "x1:m1,x2:m2,x3:m3,x4:m4", ti="10 min", side="input"
    )
    scenarios: Scenarios = {
        "x2 taken off": {"like": "chang-yu-5a"},
        "x1 taken off": {"like": "chang-yu-5b"},
        "healthy": {"like": "chiang-luyben-load", "structure": "output-decoupling"},
        "m2 and x2 off": {"like": "chang-yu-6", "reconfigure": ()},
        "then detuned": {"like": "chang-yu-6"},
        "the same with input decoupling": {
            "like": "chang-yu-6",
            "structure": "input-decoupling",
            "structures": {"detuned": decoupler(d=_DETUNED)},
        },
    }
    runs = {name: run for name, (run,) in sheet.simulate(scenarios, outputs).items()}

    def outcome(row: str, _: str) -> str:
        return _outcome(runs[row], "x4")  # the one output that stays in control in every case

    plots = [
        *trends("Figure 5A", ["x1", "x4"], {"x2 taken off": runs["x2 taken off"]}),
        *trends("Figure 5B", ["x1", "x4"], {"x1 taken off": runs["x1 taken off"]}),
    ]
    sheet.compare("figure-5", outcome, plots)
    drawn = {
        "output decoupling": runs["then detuned"],
        "input decoupling": runs["the same with input decoupling"],
    }
    sheet.compare("figure-6", outcome, trends("Figure 6", outputs, drawn))


def _outcome(run: Run, controlled: str) -> str:
    """Compares the largest errors in the last two thirds of the time after the last event."""
    marks = np.linspace(max(event.time for event in run.events), run.end_time, 4)
    before, last = (run.emax(controlled, start=marks[n], end=marks[n + 1]) for n in (1, 2))
    return "stable" if last < max(before, _SETTLED) else "unstable"
