"""What the two papers of Luppi et al. share: their structures, and how they score a run."""

from collections.abc import Collection, Mapping, Sequence
from statistics import fmean

from bumpless.controllers.library import resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.design.measures.gains import Gains
from bumpless.design.structures.candidates import Candidate
from bumpless.papers.records import Curve, Plot
from bumpless.papers.worksheet import Scenarios, Worksheet, improvement, trends
from bumpless.results.run import Run
from bumpless.tesim.plant import tennessee_eastman

_SEEDS = (1, 2, 3, 4)
_SAMPLES_PER_HOUR = 100  # their IAE and cost are sums over samples, not integrals in hours


class Experiments:
    """Named scenarios, each run on the same few seeds."""

    def __init__(self, sheet: Worksheet, scenarios: Scenarios, recorded: Collection[str]) -> None:
        self.runs = sheet.simulate(scenarios, recorded, _SEEDS)

    def index(self, name: str, signal: str) -> float | str:
        """The mean over the seeds of an output's IAE, a valve's control energy, or the cost."""
        runs = self.runs[name]
        if any(run.trip for run in runs):
            return "tripped"
        return _SAMPLES_PER_HOUR * fmean(_index(run, signal) for run in runs)

    def eip(self, new: str, base: str, signal: str) -> float | str:
        return improvement(self.index(new, signal), self.index(base, signal))

    def outcome(self, name: str) -> str:
        """Either "survives" or "trips" only if every seed does."""
        runs = self.runs[name]
        tripped = sum(run.trip is not None for run in runs)
        return {0: "survives", len(runs): "trips"}.get(tripped, f"trips on {tripped} of {len(runs)} seeds")

    def drawn(self, figure: str, signals: Sequence[str], names: Sequence[str]) -> list[Plot]:
        """Plots of the first seed."""
        return trends(figure, signals, {name: self.runs[name][0] for name in names})


def pairs_of(structure: str, gains: Gains) -> list[tuple[str, str]]:
    """A built-in structure's loops, without the stabilising ones."""
    blocks = resolve_structure(tennessee_eastman(), structure)
    return [(loop.cv, loop.mv) for loop in blocks if isinstance(loop, Loop) and loop.mv in gains.inputs]


def pareto_plot(title: str, measure: str, fronts: Mapping[str, Sequence[Candidate]]) -> Plot:
    """The candidates' attribute `measure` against their SSD."""
    curves = [
        Curve(name, [each.ssd for each in front], [getattr(each, measure) for each in front])
        for name, front in fronts.items()
    ]
    spread = [each.ssd for front in fronts.values() for each in front]
    return Plot(title, "SSD", curves, logarithmic_x=max(spread) > 20 * min(spread), dotted=True)


def _index(run: Run, signal: str) -> float:
    if signal == "cost":
        return run.cost()
    return run.eu(signal) if signal in run.tags("input") else run.iae(signal)
