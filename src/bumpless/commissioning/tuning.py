"""Tuning by simulation: gains and integral times for survival margin first, and IAE second."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from bumpless.commissioning.bench import (
    UNCOMPUTED,
    Bench,
    Judged,
    Progress,
    on_seeds,
    share,
    stability,
)
from bumpless.commissioning.campaign import Campaign
from bumpless.commissioning.programme import Programme, completed
from bumpless.commissioning.records import Trial
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.structure import Structure, internal_signals
from bumpless.design.synthesis.tuning import tune
from bumpless.model.errors import BumplessError, InputError, at_place
from bumpless.model.units import parse_time
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import PreparedRun

Points = NDArray[np.float64]
Placing = Callable[[Scenario, Structure], Scenario]
"""Puts a structure where it acts in a scenario."""

AMPLE_MARGIN = 0.3
"""Of the distance from the operating point to a limit. Beyond it, only the IAE counts."""
FRESH_RUNS = 1_000_000
"""Runs from this number on are never used in a search."""
POPULATION = 16
# Natural logarithms of the factors on kc and on ti. A very long ti is as good as none.
_GAIN_RANGE, _TIME_RANGE = (-math.log(20), math.log(20)), (-math.log(20), math.log(1000))


@dataclass(frozen=True)
class Score:
    """Less is better: below 1 the margin is ample, and below 2 every run passes."""

    value: float
    margin: float | None = None
    error: float | None = None

    @property
    def passes(self) -> bool:
        return self.error is not None


def score(runs: Sequence[Judged], ample: float) -> Score:
    margin = min((run.margin for run in runs if run.margin is not None), default=None)
    if any(run.problem for run in runs):
        # A run that fails later, or less clearly, is nearer to passing.
        shortfalls = [1.1 - run.lasted - 0.05 * math.tanh(run.margin or 0.0) for run in runs if run.problem]
        return Score(2 + sum(shortfalls) / len(runs), margin)
    error = fmean(run.error for run in runs)
    if margin is not None and margin < ample:
        return Score(2 - margin / ample, margin, error)
    return Score(error / (1 + error), margin, error)


class Search:
    """A population of tunings for the loops of one structure, improved by differential evolution."""

    def __init__(self, starts: Sequence[Structure], time_unit: str, seed: int) -> None:
        """Each of `starts` has the same loops in the same order; all of them are tuned."""
        self._start, self._unit, self._generator = starts[0], time_unit, np.random.default_rng(seed)
        self._origin = self._logarithms(self._start)
        self._bounds = np.array([_GAIN_RANGE, _TIME_RANGE] * len(self._start.loops))
        known = [np.nan_to_num(self._logarithms(each) - self._origin) for each in starts]
        # Integral action can drive a nonlinear plant to where a loop's gain changes sign: try without.
        known.append(np.tile([0.0, math.log(100)], len(self._start.loops)))
        spread = np.tile([0.6, 2.0], len(self._start.loops)) * self._generator.normal(
            size=(POPULATION, len(self._origin))
        )
        guesses = np.array([known[n % len(known)] + (n >= len(known)) * spread[n] for n in range(POPULATION)])
        self.points = np.clip(guesses, *self._bounds.T)
        self.best, self.score = self._start, Score(math.inf)

    def structure(self, point: Points) -> Structure:
        loops = []
        for loop, (gain, integral) in zip(
            self._start.loops, np.exp(self._origin + point).reshape(-1, 2), strict=True
        ):
            ti = None if loop.ti is None else f"{float(f'{integral:.3g}'):g} {self._unit}"
            loops.append(loop.replace(kc=math.copysign(float(f"{gain:.3g}"), loop.kc), ti=ti))
        return self._start.replace(loops=loops)

    def take(self, points: Points, scores: Sequence[Score]) -> None:
        for point, found in zip(points, scores, strict=True):
            if found.value < self.score.value:
                self.best, self.score = self.structure(point), found

    def evolve(
        self, judge: Callable[[list[Structure]], list[Score]], generations: int, deadline: float
    ) -> None:
        """Score the population afresh, since `judge` may have other seeds, and then improve it."""
        from scipy.optimize import differential_evolution

        def values(columns: Points) -> Points:
            scores = judge([self.structure(point) for point in columns.T])
            self.take(columns.T, scores)
            return np.array([each.value for each in scores])

        self.score = Score(math.inf)
        self.points = differential_evolution(
            values,
            self._bounds,
            init=self.points,
            maxiter=generations,
            strategy="currenttobest1bin",
            mutation=(0.5, 0.9),
            recombination=0.9,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=self._generator,
            callback=lambda intermediate_result: time.monotonic() > deadline,
        ).population

    def _logarithms(self, structure: Structure) -> Points:
        settings = [
            (abs(loop.kc) or 1e-12, parse_time(loop.ti or 1.0, self._unit)) for loop in structure.loops
        ]
        return np.log(np.ravel(settings))


def judging(
    bench: Bench, scenarios: Sequence[Scenario], placing: Placing, ample: float, tell: Callable[[], None]
) -> Callable[[list[Structure]], list[Score]]:
    """Scores structures in one batch, all on the same runs. `tell` is called after each batch."""

    def judge(structures: list[Structure]) -> list[Score]:
        judged = bench.run(
            [placing(scenario, structure) for structure in structures for scenario in scenarios]
        )
        _warn_of_failures(bench, judged)
        size = len(scenarios)
        scores = [score(judged[start : start + size], ample) for start in range(0, len(judged), size)]
        # A slow instability can outlast the scenarios. Only the leader matters enough to be linearised.
        for place in sorted(range(len(scores)), key=lambda place: scores[place].value):
            if not scores[place].passes or _is_stable(judged[place * size].finished.prepared):
                break
            scores[place] = Score(2 + scores[place].value / 100, scores[place].margin)
        tell()
        return scores

    return judge


def _warn_of_failures(bench: Bench, judged: Sequence[Judged]) -> None:
    """Once in a search. A tuning that overflows because it is unstable is no cause for concern."""
    failed = next((run.finished for run in judged if run.finished.failure), None)
    if failed and not bench.has_warned and _is_stable(failed.prepared):
        bench.has_warned = True
        warnings.warn(
            f"the search passes over tunings whose runs {UNCOMPUTED}, and may miss a good one: "
            f"{failed.failure}",
            stacklevel=2,
        )


def _is_stable(prepared: PreparedRun) -> bool:
    linear = stability(prepared, prepared.switches[-1].configuration)
    return linear is None or linear.stable


@dataclass(frozen=True)
class Tuning:
    """The result of `tune_by_simulation`. The trials are on seeds that the search never saw."""

    name: str
    structure: Structure
    before: tuple[Trial, ...]
    after: tuple[Trial, ...]


def tune_by_simulation(
    campaign: Campaign,
    *,
    loops: Sequence[str] = (),
    margin: float | str = AMPLE_MARGIN,
    generations: int = 10,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """Tune the campaign's structure over its scenarios, and over the faults that it lists, if any.

    The search starts from the structure's own settings and from those of `design.tune`. It first wants
    every run to pass, then `margin` (a share of the distance from the operating point to the nearest limit),
    and then the least IAE of the key signals. `loops` are named by what they move; by default they are all
    but the stabilising ones.
    """
    campaign = completed(campaign)
    programme = Programme(campaign.replace(faults=campaign.faults or ()), one_structure(campaign))
    with at_place("margin"):
        ample = share(margin)
    if not 1 <= generations <= 1000:
        raise InputError(f"generations is from 1 to 1000, not {generations}")
    chosen = _chosen_loops(programme, loops)
    starts = [
        Structure(base=programme.name, loops=chosen, description=f"{programme.name}, tuned by simulation.")
    ]
    starts += _designed(programme, starts[0])
    name = free_name(f"{programme.name}-tuned", campaign)
    scenarios = programme.scenarios + [
        scenario.replace(name=f"{case.name}, {scenario.name}")
        for case in programme.faults
        for scenario in case.scenarios
    ]
    if not scenarios:
        raise InputError(f"no scenario fits {programme.name}; add one to the campaign's scenarios")

    def placing(scenario: Scenario, structure: Structure) -> Scenario:
        return scenario.model_copy(
            update={"structure": name, "structures": scenario.structures | {name: structure}}
        )

    bench, rounds = Bench(programme.plant, programme.requirements, workers), iter(range(1, generations + 2))

    def tell() -> None:
        if progress:
            progress(next(rounds, generations + 1) / (generations + 2))

    judge = judging(bench, on_seeds(scenarios, range(campaign.seeds)), placing, ample, tell)
    search = Search(starts, programme.plant.time_unit, campaign.seed)
    search.evolve(judge, generations, math.inf)
    fresh = range(FRESH_RUNS, FRESH_RUNS + campaign.seeds)
    trials = bench.trials([*scenarios, *(placing(scenario, search.best) for scenario in scenarios)], fresh)
    return Tuning(name, search.best, tuple(trials[: len(scenarios)]), tuple(trials[len(scenarios) :]))


def one_structure(campaign: Campaign) -> str:
    if campaign.structure is None and len(campaign.candidates) != 1:
        raise InputError('name the one structure to work on: structure = "…"')
    return campaign.structure or campaign.candidates[0]


def free_name(wanted: str, campaign: Campaign, others: Sequence[str] = ()) -> str:
    taken = {name.casefold() for name in (*campaign.structures, *others)}
    while wanted.casefold() in taken:
        wanted += "-new"
    return wanted


def _chosen_loops(programme: Programme, names: Sequence[str]) -> list[Loop]:
    blocks = programme.configuration.blocks
    every = {block.output: block for block in blocks if isinstance(block, Loop)}
    spelling, chosen = Names(programme.plant, internal_signals(programme.plant, blocks)), {}
    for name in names:
        with at_place("loops"):
            if (moved := spelling.writable(name)) not in every:
                raise InputError(f"no loop moves {moved}; choose from {', '.join(every)}")
            chosen[moved] = every[moved]
    if not every:
        raise InputError(f"{programme.name} has no loop to tune; choose another structure")
    return list(chosen.values()) or programme.loops or list(every.values())


def _designed(programme: Programme, own: Structure) -> list[Structure]:
    """The same loops with the design module's settings, if it finds some."""
    pairs, campaign = [(loop.cv, loop.mv) for loop in own.loops], programme.campaign
    try:
        return [
            tune(
                programme.plant,
                pairs,
                programme.name,
                mode=campaign.mode,
                period=programme.period,
                structures=campaign.structures,
                parameters=campaign.parameters,
            )
        ]
    except BumplessError:
        return []
