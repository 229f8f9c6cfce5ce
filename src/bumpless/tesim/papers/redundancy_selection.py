"""The sequel on redundancy selection: the search from exact gains, and the simulations S1 to S5."""

from typing import Any

from bumpless import design
from bumpless.model.aspects import COMMAND
from bumpless.papers.worksheet import Worksheet, loops
from bumpless.tesim.papers.indices import Experiments, pairs_of, pareto_plot
from bumpless.tesim.plant import tennessee_eastman

_EFFECTIVENESS: dict[str, dict[str, float]] = {
    "CS1": {"xmv3": 0.8},
    "CS2": {"xmv6": 0.5},
    "CS3": {"xmv6": 0.5},
    "CS4": {"xmv6": 0},
    "CS5": {"xmv1": 0, "xmv4": 0, "xmv6": 0},
}
_ONE_STEP, _TWO_STEPS = "NC, idv1", "NC, idv1, 2"
_BASES = {"CS1": _ONE_STEP, "CS2": _TWO_STEPS, "CS3": "CS2", "CS4": _TWO_STEPS, "CS5": _TWO_STEPS}
_WIDE_OPEN = 100


def compute(sheet: Worksheet) -> None:
    _design(sheet)
    _closed_loop(sheet)


def _design(sheet: Worksheet) -> None:
    gains = design.plant_gains(tennessee_eastman())
    nominal = pairs_of("NC5", gains)
    printed = {name: gains.pairs(str(text)) for (name, _), text in sheet.published("selections").items()}
    options: dict[str, Any] = {"screen": "none", "top": 1}  # the paper only asks that Gs be invertible
    rankings = {
        name: design.select_redundancies(gains, nominal, len(printed[name]), effectiveness=left, **options)
        for name, left in _EFFECTIVENESS.items()
    }
    chosen = {name: ranking.cheapest for name, ranking in rankings.items()}
    chosen["CS4"] = design.search_structures(
        gains,
        4,
        nominal=nominal,
        effectiveness=_EFFECTIVENESS["CS4"],
        rank="cost",
        trade_off="none",
        **options,
    ).candidates[0]
    selected = {name: loops(candidate.pairs if candidate else ()) for name, candidate in chosen.items()}
    sheet.compare("selections", lambda name, _: selected[name])
    plots = [
        pareto_plot(
            f"Figure {number}: minimum singular values in the Pareto sets",
            "min_singular_value",
            {f"for {name}": rankings[name].pareto for name in names},
        )
        for number, names in ((4, ("CS1", "CS2", "CS3")), (5, ("CS4", "CS5")))
    ]
    sheet.compare("pareto", lambda _, name: len(rankings[name].pareto), plots)

    ours = {}
    for name, pairs in printed.items():
        signals = [signal for pair in pairs for signal in pair]
        only = design.search_structures(gains, len(pairs), require=signals, nominal=nominal, **options)
        front = design.best_pairings(gains.paired(pairs), screen="none")
        found = design.analyze(gains, pairs, effectiveness=_EFFECTIVENESS[name])
        ours[name] = {
            "best pairing": set(pairs) in [set(each.pairs) for each in front],
            "cost": only.candidates[0].cost,
            "MSV": found.min_singular_value,
            "SSD": found.ssd,
        }
    for key in ("pairings", "measures"):
        sheet.compare(key, lambda row, name: ours[name][row])


def _closed_loop(sheet: Worksheet) -> None:
    weaker_purge = {"kind": "effectiveness", "target": "xmv6", "at": 10, "value": 0.6}
    scenarios: dict[str, dict[str, Any]] = {
        _ONE_STEP: {"like": "S1-unreconfigured", "faults": ()},
        _TWO_STEPS: {"like": "S2-unreconfigured", "faults": ()},
        "F2*": {"like": "S2-unreconfigured", "faults": [weaker_purge]},
    }
    scenarios |= {
        f"F{n}": {"like": f"S{number}-unreconfigured"} for n, number in enumerate((1, 2, 4, 5), start=1)
    }
    scenarios |= {f"CS{n}": {"like": f"S{n}"} for n in range(1, 6)}
    scored = {signal for key in ("eip", "newly-controlled") for signal, _ in sheet.published(key)}
    made = Experiments(sheet, scenarios, scored | {"xmv1", "xmv3", "xmv6", "xmv10"})

    def eip(signal: str, name: str) -> float | str:
        return made.eip(name, _BASES[name], signal)

    def saturates(name: str) -> bool:
        return any(run[COMMAND.of("xmv6")].max() >= _WIDE_OPEN for run in made.runs[name])

    def works_harder(valve: str) -> bool | str:
        saving = eip(valve, "CS4")
        return saving if isinstance(saving, str) else saving < 0

    answers = {
        "xmv6 saturates without a fault": saturates(_TWO_STEPS),
        "xmv6 saturates with F2*": saturates("F2*"),
        **{f"{valve} works harder with CS4 than NC": works_harder(valve) for valve in ("xmv4", "xmv10")},
    }
    sheet.compare("shutdowns", lambda name, _: made.outcome(name))
    plots = made.drawn("Figure 6", ["xmv3", "xmeas7"], [_ONE_STEP, "F1", "CS1"])
    plots += made.drawn("Figure 8", ["xmv3", "xmeas7"], [_TWO_STEPS, "F2", "CS2"])
    sheet.compare("rescues", lambda name, _: made.outcome(name), plots)
    sheet.compare("iae", lambda signal, name: made.index(name, signal))
    plots = made.drawn("Figure 12", ["xmeas3", "xmeas17"], [_TWO_STEPS, "CS4"])
    sheet.compare("eip", eip, plots + made.drawn("Figure 15", ["xmv1", "gh_ratio"], [_TWO_STEPS, "CS5"]))
    plots = made.drawn("Figure 7", ["xmv4", "xmeas17"], [_ONE_STEP, "CS1"])
    plots += made.drawn("Figure 10", ["xmeas1", "xmeas9"], ["CS2", "CS3"])
    plots += made.drawn("Figure 11", ["xmeas20", "gh_ratio"], ["CS2", "CS3"])
    sheet.compare(
        "newly-controlled", eip, plots + made.drawn("Figure 14", ["xmeas5", "xmeas11"], [_TWO_STEPS, "CS5"])
    )
    plots = made.drawn("Figure 9", ["xmv6.command", "xmeas30"], [_TWO_STEPS, "F2*", "F2", "CS2"])
    plots += made.drawn("Figure 13", ["xmv4", "xmv10"], [_TWO_STEPS, "CS4"])
    sheet.compare("valves", lambda row, _: answers[row], plots)
