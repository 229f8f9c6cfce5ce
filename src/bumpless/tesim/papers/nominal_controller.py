"""Luppi, Outbib and Basualdo (2015): the design from exact gains, and the six scenarios."""

from typing import Any

from bumpless import design
from bumpless.papers.worksheet import Worksheet
from bumpless.tesim.papers.indices import Experiments, pairs_of, pareto_plot
from bumpless.tesim.plant import tennessee_eastman

_CANDIDATES = ("NC1", "NC2", "NC3", "NC4", "NC5")
_REQUIRED = ("xmeas7", "xmeas17", "xmeas30", "gh_ratio")
_STUCK = {"xmv3": "stuck-a-feed", "xmv4": "stuck-ac-feed"}
_DRAWN_ONLY = ("xmeas19", "xmeas24", "xmeas34", "xmeas38")


def compute(sheet: Worksheet) -> None:
    _design(sheet)
    _closed_loop(sheet)


def _design(sheet: Worksheet) -> None:
    gains = design.plant_gains(tennessee_eastman())
    found = {name: design.analyze(gains, pairs_of(name, gains)) for name in (*_CANDIDATES, "NC6")}
    fronts = {
        f"{n} loops": design.nominal_structures(gains, n, require=_REQUIRED, top=1).pareto for n in (4, 5)
    }
    optimal = [set(each.pairs) for front in fronts.values() for each in front]

    def is_found(name: str, column: str) -> bool:
        pairs = found[name].pairs
        best = [set(pairing.pairs) for pairing in design.best_pairings(gains.paired(pairs))[:1]]
        return set(pairs) in {"best pairing": best, "in the Pareto set": optimal}[column]

    sheet.compare("table-4", is_found, [pareto_plot("Figure 4: μ(E) in the Pareto sets", "mu", fronts)])
    sheet.compare("table-5", lambda row, name: {"SSD": found[name].ssd, "μ(E)": found[name].mu}[row])
    sheet.compare("choice", lambda *_: min(_CANDIDATES, key=lambda name: found[name].mu))
    largest = found["NC6"]
    measures = {output: gain for (output, _), gain in zip(largest.pairs, largest.rga.diagonal(), strict=True)}
    measures["index"] = largest.niederlinski
    sheet.compare("nc6", lambda row, _: measures[row])


def _closed_loop(sheet: Worksheet) -> None:
    six = {(name, str(n)): f"{name}, scenario {n}" for name in ("NC5", "NC2") for n in range(1, 7)}
    scenarios: dict[str, dict[str, Any]] = {
        label: {"like": f"scenario{n}", "structure": name} for (name, n), label in six.items()
    }
    for name, disturbance, hour in (("NC1", "idv1", 22), ("NC3", "idv2", 21), ("NC4", "idv1", 22)):
        scenarios[f"{name}, {disturbance}"] = _step(name, disturbance, hour)
    scenarios["NC5 as printed, idv1"] = _step("NC5-printed", "idv1", 22)
    for valve, builtin in _STUCK.items():
        scenarios |= {
            f"{name}, {valve} stuck": {"like": builtin, "structure": name} for name in ("NC5", "NC6")
        }
    made = Experiments(sheet, scenarios, {signal for signal, _ in sheet.published("eip")} | {*_DRAWN_ONLY})

    runs_of_row = {label: [label] for label in scenarios}
    for (name, _), label in six.items():
        runs_of_row.setdefault(f"{name}, scenarios 1 to 6", []).append(label)

    def outcome(row: str, _: str) -> str:
        return "; ".join(dict.fromkeys(map(made.outcome, runs_of_row[row])))

    def index(signal: str, number: str) -> float | str:
        return made.index(six["NC5", number], signal)

    def eip(signal: str, number: str) -> float | str:
        return made.eip(six["NC2", number], six["NC5", number], signal)

    def stability(valve: str, name: str) -> str:
        survives = not any(run.trip for run in made.runs[f"{name}, {valve} stuck"])
        stable = survives and design.linearise(tennessee_eastman(), name, open=valve).stable
        return "stable" if stable else "unstable"

    sheet.compare(
        "shutdowns", outcome, made.drawn("Section 3.3.1", ["xmeas7"], ["NC1, idv1", "NC3, idv2", "NC4, idv1"])
    )
    sheet.compare("table-2", outcome)
    plots = made.drawn("Figure 5", ["xmeas17", "gh_ratio"], ["NC5, scenario 5"])
    sheet.compare("iae", index, plots + made.drawn("Figure 6", ["xmeas3", "xmeas7"], ["NC5, scenario 6"]))
    sheet.compare("cost", index)
    sheet.compare("eip", eip)
    plots = made.drawn("Figure 7a", ["xmeas19"], ["NC2, scenario 5", "NC5, scenario 5"])
    sheet.compare(
        "figure-7", eip, plots + made.drawn("Figure 7b", ["xmeas19"], ["NC2, scenario 6", "NC5, scenario 6"])
    )
    plots = made.drawn("Figure 8", ["xmeas34", "xmeas19"], ["NC6, xmv3 stuck", "NC5, xmv3 stuck"])
    plots += made.drawn("Figure 9", ["xmeas38", "xmeas24"], ["NC6, xmv4 stuck", "NC5, xmv4 stuck"])
    sheet.compare("stuck-valves", stability, plots)


def _step(structure: str, disturbance: str, hour: float) -> dict[str, Any]:
    return {
        "plant": "te",
        "structure": structure,
        "duration": 100,
        "disturbances": [{"name": disturbance, "at": hour}],
    }
