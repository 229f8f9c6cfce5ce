"""The probability of a rare trip: repeats of subset simulation, their interval, and when to doubt it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bumpless.model.errors import at_place
from bumpless.model.files import PathLike
from bumpless.studies.definition import MAX_RUNS, Study
from bumpless.studies.results.precision import Precision
from bumpless.studies.results.records import COMPLETED, FAILED, TRIPPED
from bumpless.studies.results.searches.answers import RARE, RareTrips, chance
from bumpless.studies.results.searches.result import SearchResult
from bumpless.studies.results.statistics import TAIL, binomial_interval
from bumpless.studies.searches.driver import (
    LUCK,
    Array,
    Problem,
    Procedure,
    Progress,
    Search,
    as_study,
    checked_count,
)
from bumpless.studies.searches.importance import Proposal, proposal_from
from bumpless.studies.searches.subsets import CHAIN_LENGTH, FLOOR, Population, Repeat, subset_simulation

DEFAULT_PRECISION, DEFAULT_MAX_RUNS = "10x", 250_000
_SMALLEST_STAGE, _SMALLEST_PILOT, _LARGEST_PILOT = 100, 500, 1000
_SAFE_QUOTA = 0.3
_FEWEST_FAMILIES = 10
_FEWEST_FIRST_RUNS = 800  # in all repeats; with fewer, the chains too often lose a way to trip
_GAMMA_TAIL = 0.005
"""Below 2.5 %, since few families understate their own spread, and the search stops when it looks small."""
_WITNESS_TAIL = 0.1  # a false alarm only costs further repeats
_FRUITLESS_REPEATS = 3
_ABRUPT = 0.25  # of a limit's median margin; no survivor keeps less, if trips at it come without warning
_SLIGHT = 0.05  # of the trips; the search stops before it has come near a limit with fewer
_USUAL_STAGES = 20
_PLAIN_BOUND = "so the upper end is that of plain sampling"


def estimate_rare_trips(
    study: Study | Mapping[str, Any],
    path: PathLike | None = None,
    *,
    max_runs: int = DEFAULT_MAX_RUNS,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress = None,
) -> SearchResult:
    """Each case's trip probability, down to about 1e-9, by subset simulation over the draws and the noise.

    The study's `runs` is the size of a stage, and its `precision` is by default "10x". Each answer has a
    `probability`, an `interval`, `rows` that trip, and `doubts` if it cannot be trusted. The other
    arguments are those of `run_study`.

    Parameters
    ----------
    max_runs
        A case begins no further repeat once it has taken this many runs.
    """
    study = as_study(study)
    with at_place("max_runs"):
        max_runs = checked_count("it", max_runs, 1, MAX_RUNS)
    stage = max(_SMALLEST_STAGE, study.settings.runs + -study.settings.runs % CHAIN_LENGTH)
    precision = study.settings.precision or DEFAULT_PRECISION
    search = Search(study, RARE, runs=stage, precision=precision, max_runs=max_runs)
    procedure = partial(rare_trips, stage=stage, precision=Precision.of(precision), max_runs=max_runs)
    return search.run(procedure, min(_USUAL_STAGES * stage, max_runs), path, workers, scheduler, progress)


class _Estimate(NamedTuple):
    trips: Array
    failures: Array
    """Like `trips`, the probability that each family has found."""
    lowest: float
    """The lower end for the trips."""
    either: tuple[float, float]
    """The interval for a trip or a failure."""

    @property
    def probability(self) -> float:
        """Among the runs that do not fail."""
        trips = float(self.trips.sum())
        return trips and trips / max(1 - float(self.failures.sum()), trips)

    @property
    def families(self) -> float:
        return _effective_count(self.trips + self.failures)


class _Tally:
    """The runs that tripped or failed, and the probability that each stands for, over all repeats."""

    def __init__(self) -> None:
        self._repeats = 0
        self._parts: list[tuple[Array, Population]] = []
        self._unseen = 0.0
        """What one more family might weigh in its repeat."""
        self._sampled: list[Array] = []
        """For each importance sample, the weights of all its trips, covered or not."""

    def add_subsets(self, repeat: Repeat, proposal: Proposal | None) -> None:
        """Those that the proposal leaves to subset simulation."""
        self._repeats += 1
        ended = repeat.last.at(repeat.last.outcome != COMPLETED)
        weight = repeat.probability / len(repeat.last.rows)
        if proposal and len(ended.rows):
            sizes = np.unique(ended.family, return_counts=True)[1]
            self._unseen = max(self._unseen, weight * (sizes**2).sum() / sizes.sum())
            ended = ended.at(~proposal.covers(ended.normal))
        self._parts.append((np.full(len(ended.rows), weight), ended))

    def add_sample(self, states: Population, proposal: Proposal) -> None:
        ended = states.at((states.outcome != COMPLETED) & proposal.covers(states.normal))
        self._parts.append((proposal.weights(ended.normal), ended))
        self._unseen = max(self._unseen, proposal.heaviest)
        self._sampled.append(proposal.weights(states.normal[states.outcome == TRIPPED]))

    def witnessed(self, repeats: Sequence[Repeat]) -> float:
        """The probability that the trips point to, if those that the estimate leaves out count too.

        It leaves out the pilot, and each method's trips where the other answers. Alone, each is unbiased too,
        but the samples are so erratic that only their lower ends are evidence.
        """
        subsets = np.mean([x.probability * (x.last.outcome == TRIPPED).mean() for x in repeats])
        weights = np.concatenate([[], *self._sampled]) / max(1, len(self._sampled))
        return max(float(subsets), _gamma_quantile(weights, _WITNESS_TAIL), _plain_estimate(repeats).lowest)

    def joined(self) -> tuple[Array, Population]:
        weights, states = zip(*self._parts, strict=True)
        return np.concatenate(weights) / self._repeats, Population(
            *map(np.concatenate, zip(*states, strict=True))
        )

    def estimate(self) -> _Estimate:
        weights, states = self.joined()
        family = np.unique(states.family, return_inverse=True)[1]
        trips, failures = (np.bincount(family, weights * (states.outcome == x)) for x in (TRIPPED, FAILED))
        either = _gamma_interval(trips + failures, self._unseen / self._repeats)
        return _Estimate(trips, failures, _gamma_interval(trips, 0)[0], either)


def rare_trips(problem: Problem, stage: int, precision: Precision, max_runs: int) -> Procedure:
    """Each repeat is an unbiased estimate, whatever it has learnt from those before it.

    With draws, the first is a pilot that only shows where to sample, unless plain sampling is all it needs.
    """
    generator, runs, history = np.random.default_rng(problem.seed), 0, []
    repeats: list[Repeat] = []
    tally, is_plain = _Tally(), True
    affordable = max_runs // (_USUAL_STAGES * CHAIN_LENGTH) * CHAIN_LENGTH
    pilot = min(max(stage, min(_SMALLEST_PILOT, affordable)), _LARGEST_PILOT)
    while True:
        is_pilot = bool(problem.ranges) and not repeats
        proposal = None if is_plain else proposal_from(repeats[-_USUAL_STAGES:], 2 * stage, generator)
        size = pilot if is_pilot else stage
        repeat = yield from subset_simulation(problem, size, _quotas(problem, repeats), runs, generator)
        repeats.append(repeat)
        runs, is_plain = runs + repeat.runs, is_plain and repeat.runs == size
        if is_pilot and not is_plain:
            continue
        tally.add_subsets(repeat, proposal)
        if proposal:
            tally.add_sample((yield from proposal.sample(problem, runs, generator)), proposal)
            runs += proposal.runs
        found = _plain_estimate(repeats) if is_plain else tally.estimate()
        if is_certain := not (problem.ranges or problem.is_random):
            trip, failure = found.trips.any(), found.failures.any()
            found = _Estimate(
                np.array([trip], float),
                np.array([failure], float),
                float(trip),
                (float(trip or failure),) * 2,
            )
        history.append((runs, found.probability, found.lowest, found.either[1]))
        # Further runs would not settle what the failed ones leave open.
        is_thorough = sum(len(x.first.rows) for x in repeats) >= _FEWEST_FIRST_RUNS
        witnessed = 0.0 if is_plain else tally.witnessed(repeats)
        is_contradicted = witnessed > found.either[1]
        is_settled = is_plain or (is_thorough and found.families >= _FEWEST_FAMILIES and not is_contradicted)
        is_done = is_certain or (is_settled and precision.is_met(found.either))
        is_fruitless = found.either[1] < FLOOR and all(each.probability <= FLOOR for each in repeats)
        if is_done or runs >= max_runs or (is_fruitless and len(repeats) >= _FRUITLESS_REPEATS):
            break
    limits, rows = _ways_to_trip(problem, *tally.joined())
    doubts = [] if is_plain else list(_doubts(problem, repeats, found.families, limits))
    if is_contradicted:
        doubts.append(
            f"trips left out of the estimate point to {chance(witnessed)}, {_PLAIN_BOUND}; allow more runs"
        )
    highest = max(found.either[1], witnessed)
    if doubts:  # only plain sampling needs no assumption
        highest = max(highest, _plain_estimate(repeats).either[1])
    if found.failures.sum() > 0.1 * found.trips.sum():
        doubts.append(
            f"runs fail with a probability of {chance(found.failures.sum())}; they are neither trips nor "
            "survivals, and only the upper end counts them. Remove the cause of their failure"
        )
    if not is_done and runs >= max_runs:
        doubts.append(f"{runs:,} runs are too few for a precision of {precision}; allow more")
    return RareTrips(
        probability=found.probability,
        interval=(found.lowest, highest),
        runs=runs,
        effective_trips=_effective_count(found.trips),
        limits=limits,
        rows=rows,
        history=tuple(history),
        approach=_approach(problem, repeats),
        doubts=tuple(doubts),
    )


def _plain_estimate(repeats: Sequence[Repeat]) -> _Estimate:
    """From the first stages alone."""
    outcomes = np.concatenate([each.first.outcome for each in repeats])
    runs, tripped, failed = len(outcomes), outcomes == TRIPPED, outcomes == FAILED
    tail = TAIL / (len(repeats) * (len(repeats) + 1))  # these add up to TAIL, so it may stop at any repeat
    alone, either = (binomial_interval(int(x.sum()), runs, 0, tail) for x in (tripped, tripped | failed))
    return _Estimate(tripped / runs, failed / runs, alone[0], either)


def _quotas(problem: Problem, repeats: Sequence[Repeat]) -> Array:
    """Once some limits are known to trip, the others get fewer chains, but are still followed."""
    known = np.isin(range(len(problem.limits)), [x for each in repeats for x in np.unique(each.last.limit)])
    return np.where(known | (not known.any()), 1, _SAFE_QUOTA)


def _effective_count(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def _gamma_interval(weights: Array, unseen: float) -> tuple[float, float]:
    """For a sum of rare, independent contributions (Fay and Feuer, 1997).

    The runs within a family are correlated in any way, but families are independent. The upper end allows for
    one more family as heavy as the heaviest, or as `unseen`.
    """
    one_more = np.append(weights, weights.max(initial=unseen))
    return _gamma_quantile(weights, _GAMMA_TAIL), _gamma_quantile(one_more, 1 - _GAMMA_TAIL)


def _gamma_quantile(weights: Array, share: float) -> float:
    from scipy.special import gammaincinv

    shape = _effective_count(weights)
    return min(1.0, float(gammaincinv(shape, share) * weights.sum() / shape)) if shape else 0.0


def _median_margins(repeats: Sequence[Repeat]) -> Array:
    margins = np.vstack([x.first.margins[x.first.outcome == COMPLETED] for x in repeats])
    return np.median(margins, axis=0) if len(margins) else np.zeros(margins.shape[1])


def _doubts(
    problem: Problem, repeats: Sequence[Repeat], families: float, shares: Mapping[str, float]
) -> Iterator[str]:
    """The signs that trips may have been missed."""
    bound = _PLAIN_BOUND
    if not families:
        rarest = min(each.probability for each in repeats)
        yield f"no trip was found in conditions as rare as {rarest:.0e}; an abrupt one could hide, {bound}"
    elif families < _FEWEST_FAMILIES:
        yield f"the trips descend from only {families:.1f} independent runs, {bound}; allow more runs"
    least, median = np.min([each.least_margins for each in repeats], axis=0), _median_margins(repeats)
    for place, limit in enumerate(problem.limits):
        if least[place] > _ABRUPT * median[place] and shares.get(limit, 0) > _SLIGHT:
            yield f"trips on {limit} come without warning in its margin; others may have been missed, {bound}"
    if problem.has_luck:
        yield f"{LUCK} are only sampled, not steered, {bound}"
    if problem.ranges:
        seen = np.vstack([states.normal for each in repeats for states in (each.first, each.last)])
        for quantiles, each in zip(problem.quantiles_at(seen).T, problem.ranges, strict=True):
            if not all(((low <= quantiles) & (quantiles < high)).any() for low, high in each.bands):
                yield f"an option of {each.name} is too rare to have been drawn, {bound}; sweep it with each"


def _ways_to_trip(
    problem: Problem, weights: Array, states: Population
) -> tuple[dict[str, float], dict[str, int]]:
    """By limit, its share of the trips, and the row whose draws are of median rarity among them."""
    order = np.argsort((states.normal**2).sum(axis=1), kind="stable")
    found = []
    for place, limit in enumerate(problem.limits):
        if (among := order[states.limit[order] == place]).size:
            sums = weights[among].cumsum()
            found.append((float(sums[-1]), limit, int(states.rows[among[sums.searchsorted(sums[-1] / 2)]])))
    found.sort(reverse=True)
    total = sum(weight for weight, _, _ in found)
    return {limit: weight / total for weight, limit, _ in found}, {limit: row for _, limit, row in found}


def _approach(problem: Problem, repeats: Sequence[Repeat]) -> dict[str, tuple[tuple[float, float], ...]]:
    medians, points = _median_margins(repeats), dict[str, list[tuple[float, float]]]()
    for place, margin, probability in (point for each in repeats[:_USUAL_STAGES] for point in each.approach):
        if margin < np.inf and medians[place] > 0:
            share = float(max(margin, 0) / medians[place])
            points.setdefault(problem.limits[place], []).append((share, probability))
    return {limit: tuple(found) for limit, found in points.items()}
