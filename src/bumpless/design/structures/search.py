"""The search for control structures.

Scoring a selection is cheap and pairing it is not. So all are scored first, and then paired in order of
merit only for as long as one could still enter the ranking or the Pareto set.
"""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bumpless.design.measures.gains import NO_SCREENS, Gains, Names, Pairs
from bumpless.design.measures.integrity import MAX_LOOPS_FOR_ALL_MINORS
from bumpless.design.measures.interaction import conditioning_problem, rga
from bumpless.design.measures.mu import Array
from bumpless.design.measures.signs import sign_problems
from bumpless.design.structures.analysis import integrator_notes
from bumpless.design.structures.candidates import Candidate, Ranking, describe
from bumpless.design.structures.genetic import evolve
from bumpless.design.structures.pairing import HELD, TIE, front, pairing_method
from bumpless.design.structures.selection import Problem, state_problem
from bumpless.model.errors import InputError, choose

EXACT_BY_DEFAULT = 2_000_000
MAX_EXACT_SELECTIONS = 20_000_000
MAX_CANDIDATES = 200_000
MAX_LOOPS = 100
_LARGEST_BATCH = 4096


def search_structures(
    gains: Gains,
    loops: int | Iterable[int] | None = None,
    *,
    require: Names = (),
    exclude: Names = (),
    failed: Names = (),
    effectiveness: Mapping[str, float] | None = None,
    limits: Mapping[str, float] | None = None,
    nominal: Pairs | None = None,
    costs: Mapping[str, float] | None = None,
    screen: str = "dic",
    top: int | None = 20,
    rank: str = "ssd",
    trade_off: str = "mu",
    method: str = "auto",
    pairing: str = "auto",
    seed: int = 1,
) -> Ranking:
    """Select outputs and inputs for the least SSD, and pair each selection for the least μ(E).

    SSD = ‖Gr L Gs⁻¹‖² + ‖Dr − Gr L Gs⁻¹ Ds‖², with s the selected signals, r the other outputs and L the
    inputs' effectiveness. The gains' scales are applied first.

    Parameters
    ----------
    loops
        The number of loops, or several. None stands for every possible number.
    require, exclude, failed
        Signals that every candidate must use, and that none may. A failed one is no longer required.
        An excluded output still counts in the SSD.
    effectiveness
        By input, from 0 (lost) to 1 (healthy).
    limits
        By signal, the largest squared deviation that is allowed.
    nominal, costs
        The installed loops, and the cost of using a signal: by default 10 for any outside `nominal`.
    screen
        "dic": relative gains above 0.5 and every principal Niederlinski index positive.
        "eigenvalues": those of Gs G̃s⁻¹ lie in the right half-plane. Or "none".
        For an unstable plant, the first two ask for a loop that can hold each unstable pole instead.
    top
        How many candidates of each size to return; None for all.
    rank
        "ssd"; or "cost": least cost, then most nominal loops whose parts are selected, then least SSD.
    trade_off
        What the Pareto set weighs against the SSD: "mu", "msv" (minimum singular value) or "none".
    method, pairing, seed
        "exact" or "genetic", and "branch-and-bound" or "assignment"; "auto" is exact where that is
        feasible. The seed is the genetic search's.
    """
    problem = state_problem(
        gains.scaled(),
        require=require,
        exclude=exclude,
        failed=failed,
        effectiveness=effectiveness,
        limits=limits,
        nominal=nominal,
        costs=costs,
        screen=screen,
    )
    rank = choose("ranking", rank, ("ssd", "cost"))
    trade_off = choose("trade-off", trade_off, ("mu", "msv", "none"))
    if top is not None and top < 1:
        raise InputError(f"top is {top}; ask for at least 1 candidate")
    if seed < 0:
        raise InputError(f"the seed is {seed}; it must be 0 or more")
    methods_by_size = {
        size: (_search_method(method, problem, size), pairing_method(pairing, size, problem.screen))
        for size in _sizes(problem, loops)
    }
    selections = sum(map(problem.count, methods_by_size))
    if min(selections, top or selections) > MAX_CANDIDATES:
        raise InputError(f"at most {MAX_CANDIDATES:,} candidates can be listed; ask for fewer with top")
    candidates, pareto, notes, evaluated = [], [], [], 0
    for size, (searching, matching) in methods_by_size.items():
        if searching == "exact":
            pool, tried = problem.selections(size), problem.count(size)
        else:
            pool, tried = evolve(
                problem, size, top=top, rank=rank, trade_off=trade_off, pairing=matching, seed=seed
            )
        evaluated += tried
        parts = [(s.regular, s.objective, s.excess) for s in map(problem.scores, problem.batches(pool))]
        regular, objective, excess = map(np.concatenate, zip(*parts, strict=True))
        usable = np.flatnonzero(regular & (excess == 0))
        ordered = pool[usable[np.argsort(objective[usable], kind="stable")]]
        best = _best(problem, ordered, matching, top or len(ordered), rank)
        candidates += best
        if best and trade_off != "none":
            pareto += _pareto_set(problem, ordered, matching, trade_off)
        if not best:
            notes.append(_why_none(problem, size, int(regular.sum()), len(usable), searching, matching))
    if rank == "cost":
        candidates.sort(key=lambda each: (each.cost, -each.kept_loops, each.ssd, each.objective))
    else:
        candidates.sort(key=lambda each: (each.ssd, each.objective))
    methods, pairings = (
        " and ".join(sorted(set(used))) for used in zip(*methods_by_size.values(), strict=True)
    )
    notes += _cautions(problem, candidates)
    return Ranking(
        tuple(candidates), tuple(pareto), trade_off, methods, pairings, selections, evaluated, tuple(notes)
    )


def _sizes(problem: Problem, loops: Any) -> list[int]:
    if loops is None:
        loops = problem.sizes or problem.sizes.start
    sizes = list(loops) if isinstance(loops, Iterable) else [loops]
    if not sizes or not all(isinstance(size, numbers.Integral) for size in sizes):
        raise InputError(f"loops must be a whole number, or several, but it is {loops!r}")
    for size in sizes:
        problem.check_size(size)
        if size > MAX_LOOPS:
            raise InputError(f"a structure can have at most {MAX_LOOPS} loops; split the plant into sections")
    return sorted(set(map(int, sizes)))


def _search_method(method: str, problem: Problem, loops: int) -> str:
    method = choose("search method", method, ("auto", "exact", "genetic"))
    # The work for each selection grows with the matrices.
    work = problem.count(loops) * max(1, loops * len(problem.gains.outputs) // 150)
    if method == "exact" and work > MAX_EXACT_SELECTIONS:
        raise InputError(
            f"{problem.count(loops):.3g} selections of {loops} loops are too many for the exact search; "
            'require or exclude more signals, or use the method "genetic"'
        )
    return method if method != "auto" else "exact" if work <= EXACT_BY_DEFAULT else "genetic"


def _paired(problem: Problem, selections: Array, pairing: str, ceiling: float = np.inf) -> list[Candidate]:
    candidates = []
    for part in problem.batches(selections):
        columns, mu = problem.squares(part).least_mu(pairing, ceiling)
        if (passed := np.isfinite(mu)).any():
            candidates += describe(problem, part[passed], columns[passed], mu[passed])
    return candidates


def _best(problem: Problem, ordered: Array, pairing: str, top: int, rank: str) -> list[Candidate]:
    if rank == "cost":
        ordered = ordered[np.lexsort((-problem.loops_within_reach(ordered), problem.cost(ordered)))]
    best: list[Candidate] = []
    batch = top
    while len(ordered) and len(best) < top:
        best += _paired(problem, ordered[:batch], pairing)
        ordered, batch = ordered[batch:], min(2 * batch, _LARGEST_BATCH)
    return best[:top]


def _pareto_set(problem: Problem, ordered: Array, pairing: str, trade_off: str) -> list[Candidate]:
    """In order of SSD, a selection joins only by beating all before it in the other measure."""

    def measure(candidate: Candidate) -> float:
        return candidate.mu if trade_off == "mu" else -candidate.min_singular_value

    floors = np.zeros(len(ordered)) if trade_off == "mu" else -problem.min_singular_values(ordered)
    found: list[Candidate] = []
    record, batch = np.inf, 4
    while len(ordered):
        found += _paired(problem, ordered[:batch], pairing, record if trade_off == "mu" else np.inf)
        record = min(map(measure, found), default=np.inf)
        hopeful = batch + np.flatnonzero(floors[batch:] + TIE * np.abs(floors[batch:]) < record)
        ordered, floors, batch = ordered[hopeful], floors[hopeful], min(2 * batch, _LARGEST_BATCH)
    kept = front(np.array([each.objective for each in found]), np.array([measure(each) for each in found]))
    return [found[index] for index in kept]


def _why_none(problem: Problem, loops: int, regular: int, usable: int, method: str, pairing: str) -> str:
    if not regular:
        cause = "every selection has a singular or badly conditioned gain matrix; ask for fewer loops"
        if problem.count(loops) == 1:
            chosen = [problem.parts[place] for place in problem.selections(loops)[0]]
            trouble = conditioning_problem(problem.gains.select(chosen[:loops], chosen[loops:]))
            cause = f"{trouble}; ask for fewer loops"
    elif not usable:
        limited = ", ".join(problem.parts[place] for place in np.flatnonzero(np.isfinite(problem.limits)))
        cause = (
            f"no selection keeps within the limits on {limited}; relax them, or change the number of loops"
        )
    elif problem.screen == HELD:
        cause = (
            'no pairing has a loop that is fit to hold each unstable pole; the screen "none" lists the others'
        )
    else:
        how = "" if pairing == "branch-and-bound" else " by assignment"
        cause = f'no pairing{how} passes the screen "{problem.screen}"; try another screen or number of loops'
    scope = "" if method == "exact" else " among those that the genetic search tried"
    return f"no structure of {loops} loop{'s' * (loops != 1)}{scope}: {cause}"


def _cautions(problem: Problem, candidates: list[Candidate]) -> list[str]:
    instead = "none was used"
    if problem.screen == HELD:
        instead = (
            "each pairing has a loop for each unstable pole, and where possible the signs that they call for"
        )
    notes = [] if problem.gains.stable else [f"{NO_SCREENS}, so {instead}"]
    if any(problem.minimises_inputs(each.loops) for each in candidates) and len(candidates) > 1:
        notes.append(
            "where every output is controlled the SSD is zero, and the inputs' deviations set the order"
        )
    if problem.screen == "dic" and any(each.loops > MAX_LOOPS_FOR_ALL_MINORS for each in candidates):
        notes.append(
            f"above {MAX_LOOPS_FOR_ALL_MINORS} loops the screen tests the Niederlinski index "
            "of each two loops, and of all loops less none, one or two; μ below 1 proves the rest"
        )
    if not candidates:
        return notes
    best = problem.gains.paired(candidates[0].pairs)
    troubles = filter(None, (conditioning_problem(best), *sign_problems(best, rga(best))))
    notes += [f"for the best candidate {trouble}" for trouble in troubles]
    held = set.intersection(*({output for output, _ in each.pairs} for each in candidates))
    return notes + integrator_notes(problem.gains, held)
