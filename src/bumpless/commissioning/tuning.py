"""Tuning by simulation: gains and integral times for survival margin first, and IAE second."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from bumpless.commissioning import evaluation
from bumpless.commissioning.campaign import Campaign
from bumpless.commissioning.evaluation import EvaluatedRun, Evaluator, Progress
from bumpless.commissioning.records import Trial, least_margin
from bumpless.commissioning.stability import where_it_ends, with_its_faults
from bumpless.commissioning.trial_set import TrialSet, with_defaults
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.structure import Structure, internal_signals
from bumpless.model.errors import BumplessError, InputError, at_place
from bumpless.model.units import parse_time
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import PreparedRun

Points = NDArray[np.float64]
Install = Callable[[Scenario, Structure], Scenario]
"""Puts the structure that is being tuned into a scenario: from the start, or as a rule's target."""

AMPLE_MARGIN = 0.3
"""A share of the distance from the operating point to a limit. Beyond this margin only the IAE counts."""
FRESH_RUNS = 1_000_000
"""Runs from this number on are never used in a search."""
POPULATION = 16
# Natural logarithms of the factors on kc and on ti. A very long ti is as good as none.
_GAIN_RANGE, _TIME_RANGE = (-math.log(20), math.log(20)), (-math.log(20), math.log(1000))


@dataclass(frozen=True)
class Score:
    """How good a tuning is. Below 2 every run passes, and below 1 the margin is ample too."""

    value: float
    margin: float | None = None
    error: float | None = None

    @property
    def passes(self) -> bool:
        return self.error is not None


Objective = Callable[[list[Structure]], list[Score]]
"""Scores several structures at once."""


def score(runs: Sequence[EvaluatedRun], ample: float) -> Score:
    margin = least_margin(runs)
    if any(run.problem for run in runs):
        return Score(2 + fmean(run.shortfall for run in runs), margin)
    error = fmean(run.error for run in runs)
    if margin is not None and margin < ample:
        return Score(2 - margin / ample, margin, error)
    return Score(error / (1 + error), margin, error)


class TuningSearch:
    """A population of tunings for the loops of one structure, improved by differential evolution."""

    def __init__(self, starts: Sequence[Structure], time_unit: str, seed: int) -> None:
        """`starts` are known tunings of the same loops. A point holds log-factors on the first one."""
        self._start, self._unit, self._generator = starts[0], time_unit, np.random.default_rng(seed)
        self._origin = self._logarithms(self._start)
        self._bounds = np.array([_GAIN_RANGE, _TIME_RANGE] * len(self._start.loops))
        known = [np.nan_to_num(self._logarithms(each) - self._origin) for each in starts]
        # Integral action can drive a nonlinear plant to where a loop's gain changes sign: try without.
        known.append(np.tile([0.0, math.log(100)], len(self._start.loops)))
        draws = self._generator.normal(size=(POPULATION, len(self._origin)))
        spread = np.tile([0.6, 2.0], len(self._start.loops)) * draws
        guesses = np.array([known[n % len(known)] + (n >= len(known)) * spread[n] for n in range(POPULATION)])
        self.points = np.clip(guesses, *self._bounds.T)
        self.best, self.score = self._start, Score(math.inf)

    def structure(self, point: Points) -> Structure:
        loops = []
        settings = np.exp(self._origin + point).reshape(-1, 2)
        for loop, (gain, integral) in zip(self._start.loops, settings, strict=True):
            ti = None if loop.ti is None else f"{float(f'{integral:.3g}'):g} {self._unit}"
            tuned = loop.replace(kc=math.copysign(float(f"{gain:.3g}"), loop.kc), ti=ti)
            loops.append(tuned.in_round_figures(3))
        return self._start.replace(loops=loops)

    def keep_best(self, points: Points, scores: Sequence[Score]) -> None:
        for point, found in zip(points, scores, strict=True):
            if found.value < self.score.value:
                self.best, self.score = self.structure(point), found

    def evolve(self, objective: Objective, generations: int, deadline: float) -> None:
        """Score the population afresh, since `objective` may have other seeds, and then improve it."""
        from scipy.optimize import differential_evolution

        def values(columns: Points) -> Points:
            scores = objective([self.structure(point) for point in columns.T])
            self.keep_best(columns.T, scores)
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


def objective_on(
    evaluator: Evaluator,
    scenarios: Sequence[Scenario],
    install: Install,
    ample: float,
    report_progress: Callable[[], None],
) -> Objective:
    """The function that scores structures on these runs, all in one batch, and then reports progress."""

    def objective(structures: list[Structure]) -> list[Score]:
        installed = [install(scenario, structure) for structure in structures for scenario in scenarios]
        evaluated = evaluator.run(installed)
        if not evaluator.has_warned and (trouble := numerical_trouble(evaluated)):
            evaluator.has_warned = True
            warnings.warn(trouble, stacklevel=2)
        size = len(scenarios)
        scores = [score(evaluated[start : start + size], ample) for start in range(0, len(evaluated), size)]
        # A slow instability can outlast the scenarios. Linearising is slow, so only the best is checked.
        for place in sorted(range(len(scores)), key=lambda place: scores[place].value):
            runs = evaluated[place * size : (place + 1) * size]
            if not scores[place].passes or all(_is_stable(run.finished.prepared) for run in runs):
                break
            scores[place] = Score(2 + scores[place].value / 100, scores[place].margin)
        report_progress()
        return scores

    return objective


def numerical_trouble(evaluated: Sequence[EvaluatedRun]) -> str:
    """A warning if the numerics have failed. An unstable tuning that overflows does not count."""
    failed = next((run.finished for run in evaluated if run.finished.failure), None)
    if not failed or not _is_stable(failed.prepared):
        return ""
    return (
        f"the search passes over tunings whose runs {evaluation.UNCOMPUTED}, and may miss a good one: "
        f"{failed.failure}"
    )


def _is_stable(prepared: PreparedRun) -> bool:
    rests = (find(prepared, prepared.switches[-1].configuration) for find in (with_its_faults, where_it_ends))
    return all(rest.stability.stable for rest in rests if rest)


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
    campaign = with_defaults(campaign)
    trial_set = TrialSet(campaign.replace(faults=campaign.faults or ()), one_structure(campaign))
    with at_place("margin"):
        ample = evaluation.share(margin)
    if not 1 <= generations <= 1000:
        raise InputError(f"generations is from 1 to 1000, not {generations}")
    chosen = _chosen_loops(trial_set, loops)
    for text in trial_set.misleading.values():
        warnings.warn(f"the tuning may be far too slow: {text}", stacklevel=2)
    for text in trial_set.sampling_warnings():
        warnings.warn(text, stacklevel=2)
    description = f"{trial_set.name}, tuned by simulation."
    starts = [Structure(base=trial_set.name, loops=chosen, description=description)]
    with suppress(BumplessError):  # the SIMC settings are a second start, if there are any
        starts.append(trial_set.simc_tuned([(loop.cv, loop.mv) for loop in chosen], trial_set.name))
    name = free_name(f"{trial_set.name}-tuned", campaign)
    scenarios = trial_set.scenarios + [each for case in trial_set.faults for each in case.scenarios]
    names = [each.name for each in trial_set.scenarios]
    names += [f"{case.name}, {each.name}" for case in trial_set.faults for each in case.scenarios]
    if not scenarios:
        raise InputError(f"no scenario fits {trial_set.name}; add one to the campaign's scenarios")

    def install(scenario: Scenario, structure: Structure) -> Scenario:
        structures = scenario.structures | {name: structure}
        return scenario.model_copy(update={"structure": name, "structures": structures})

    open_ended = campaign.scenarios is None and not (campaign.faults and campaign.fault_scenarios)
    evaluator = Evaluator(
        trial_set.plant, trial_set.requirements, workers, open_ended=open_ended, drawn=trial_set.drawn
    )
    rounds = iter(range(1, generations + 2))

    def report_progress() -> None:
        if progress:
            progress(next(rounds, generations + 1) / (generations + 2))

    seeded = [trial_set.drawn(scenario, run) for scenario in scenarios for run in range(campaign.seeds)]
    objective = objective_on(evaluator, seeded, install, ample, report_progress)
    search = TuningSearch(starts, trial_set.plant.time_unit, campaign.seed)
    search.evolve(objective, generations, math.inf)
    fresh = range(FRESH_RUNS, FRESH_RUNS + campaign.seeds)
    tuned = [install(scenario, search.best) for scenario in scenarios]
    trials = [
        trial.replace(name=called, replay=trial.replay.replace(name=called))
        for trial, called in zip(evaluator.trials([*scenarios, *tuned], fresh), 2 * names, strict=True)
    ]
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


def _chosen_loops(trial_set: TrialSet, names: Sequence[str]) -> list[Loop]:
    blocks = trial_set.configuration.blocks
    every = {block.output: block for block in blocks if isinstance(block, Loop)}
    spelling, chosen = Names(trial_set.plant, internal_signals(trial_set.plant, blocks)), {}
    for name in names:
        with at_place("loops"):
            if (moved := spelling.writable(name)) not in every:
                raise InputError(f"no loop moves {moved}; choose from {', '.join(every)}")
            chosen[moved] = every[moved]
    if not every:
        raise InputError(f"{trial_set.name} has no loop to tune; choose another structure")
    return list(chosen.values()) or trial_set.loops or list(every.values())
