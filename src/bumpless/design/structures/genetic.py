"""Genetic search through pymoo, for plants with too many selections to try them all.

As in Luppi et al. (2014) a chromosome has a bit for each output and input. Here a repair keeps the number
of loops right, half of the first generation comes from randomised pivoting, and the fittest are finished
by swapping one signal at a time. That needs a population of hundreds instead of 10,000.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bumpless.design.measures.integrity import LEAST_RELATIVE_GAIN
from bumpless.design.measures.mu import Array, balanced
from bumpless.design.structures.pairing import Squares, front
from bumpless.design.structures.selection import Problem
from bumpless.model.errors import import_extra

_POPULATION = 160
_GENERATIONS = 50
_HILL_CLIMBS = 6
_SWAPS_AT_ONCE = 100
_WORK = 3e7  # in matrix elements; a count, not a time, so that a seed always gives the same result
_POOL = 300
_SINGULAR = 1e9


def evolve(
    problem: Problem, loops: int, *, top: int | None, rank: str, trade_off: str, pairing: str, seed: int
) -> tuple[Array, int]:
    """The most promising selections, and how many were tried."""
    import_extra("pymoo", "genetic")
    evaluator = _Evaluator(problem, loops, rank, pairing, np.random.default_rng(seed))
    _run(evaluator, evaluator.first_generation(), "none", seed)
    evaluator.hill_climb()
    # Each selection handed on may need an exact μ, which is slow for many loops.
    room = int(np.clip(30_000 / loops**2, 12, _POOL))
    pool = evaluator.fittest(max(room, top or 0))
    if trade_off != "none" and evaluator.evaluate(pool[:1])[0, 0] == 0:
        start = np.vstack([evaluator.as_bits(pool[: _POPULATION // 4]), evaluator.first_generation()])
        last = _run(evaluator, start, trade_off, seed)
        if len(last) > room:
            last = last[evaluator.evaluate(last)[:, 0] == 0]
            last = last[front(evaluator.evaluate(last)[:, 1], evaluator.other_measure(last, trade_off))]
        pool = np.vstack([pool, last[:: -(len(last) // room + 1)]])
    return np.unique(pool, axis=0), len(evaluator.tried.keys() | evaluator.skipped)


@dataclass
class _Evaluator:
    """Scores chromosomes, and remembers each selection's (violation, fitness)."""

    problem: Problem
    loops: int
    rank: str
    pairing: str
    generator: np.random.Generator

    def __post_init__(self) -> None:
        self.affordable = int(_WORK / (self.loops**2 + 1000))
        self.skipped: set[bytes] = set()
        self.tried: dict[bytes, tuple[float, float]] = {}

    def as_selections(self, bits: Array) -> Array:
        return np.nonzero(bits)[1].reshape(-1, 2 * self.loops).astype(np.int16)

    def as_bits(self, selections: Array) -> Array:
        bits = np.zeros((len(selections), len(self.problem.parts)), dtype=bool)
        np.put_along_axis(bits, selections, True, axis=1)
        return bits

    def repaired(self, bits: Array) -> Array:
        """Bits set or cleared at random until there are as many outputs and inputs as loops."""
        tie_breaks = self.generator.random(bits.shape)
        priority = bits + tie_breaks + 2 * self.problem.required - 4 * ~self.problem.available
        outputs = len(self.problem.gains.outputs)
        rows = np.argsort(-priority[:, :outputs], axis=1)[:, : self.loops]
        columns = np.argsort(-priority[:, outputs:], axis=1)[:, : self.loops]
        return self.as_bits(np.hstack([rows, outputs + columns]))

    def first_generation(self) -> Array:
        """Elimination on large pivots picks well-conditioned selections, which chance alone rarely does."""
        problem, outputs = self.problem, len(self.problem.gains.outputs)
        bits = np.zeros((_POPULATION, len(problem.parts)), dtype=bool)
        for chosen, noise in zip(bits, np.linspace(0, 1, _POPULATION // 2), strict=False):
            rest = problem.gains.G.copy()
            preference = np.exp(noise * self.generator.standard_normal(len(chosen))) * problem.available
            preference[problem.required] *= 1e6
            for _ in range(self.loops):
                size = np.abs(rest) * np.outer(preference[:outputs], preference[outputs:])
                row, column = np.unravel_index(size.argmax(), size.shape)
                if size[row, column] == 0:
                    break
                rest -= np.outer(rest[:, column], rest[row] / rest[row, column])
                chosen[[row, outputs + column]], preference[[row, outputs + column]] = True, 0
        return self.repaired(bits)

    def evaluate(self, selections: Array, to_beat: float = np.inf) -> Array:
        """Rows of (violation, fitness); smaller is better. What cannot beat `to_beat` skips the screen."""
        for part in self.problem.batches(selections[[row.tobytes() not in self.tried for row in selections]]):
            scores = self.problem.scores(part)
            violation = np.where(scores.regular, np.log1p(scores.excess), _SINGULAR)
            fitness = np.log(scores.objective + 1e-300)
            if self.rank == "cost":
                least_price = self.problem.costs[self.problem.costs > 0].min(initial=np.inf)
                steps = self.problem.cost(part) / least_price
                fitness += 1e3 * (steps * (self.loops + 1) - self.problem.loops_within_reach(part))
            promising = fitness < to_beat
            screened = np.flatnonzero(promising & scores.regular)
            violation[screened] += self._screen_violation(scores.squares, screened)
            self.tried |= {part[i].tobytes(): (violation[i], fitness[i]) for i in np.flatnonzero(promising)}
            self.skipped.update(row.tobytes() for row in part[~promising])
        found = [self.tried.get(row.tobytes(), (np.inf, np.inf)) for row in selections]
        return np.array(found).reshape(-1, 2)

    def _screen_violation(self, squares: Squares, which: Array) -> Array:
        """Zero for a pass. It grows with the relative gains' shortfall, to lead the search towards one."""
        if self.problem.screen == "none":
            return np.zeros(len(which))
        columns, passed = squares.assigned(which)
        if self.pairing == "branch-and-bound":
            passed[~passed] = squares.pairable(which[~passed])
        relative = squares.rga[which[:, None], np.arange(self.loops), columns]
        return ~passed * (0.01 + np.clip(LEAST_RELATIVE_GAIN - relative, 0, 1).sum(axis=1))

    def other_measure(self, selections: Array, trade_off: str) -> Array:
        """Minus the minimum singular value, or a quick upper estimate of μ."""
        if trade_off == "msv":
            return -self.problem.min_singular_values(selections)
        squares, estimate = self.problem.squares(selections), np.full(len(selections), _SINGULAR)
        columns, passed = squares.assigned(np.arange(len(selections)), screened=False)
        interactions = squares.normalised(np.flatnonzero(passed), columns[passed]) - np.eye(self.loops)
        estimate[passed] = np.linalg.svd(balanced(interactions), compute_uv=False)[:, 0]
        return np.log1p(estimate)

    def fittest(self, count: int) -> Array:
        keys = sorted(self.tried, key=self.tried.__getitem__)[:count]
        return np.frombuffer(b"".join(keys), dtype=np.int16).reshape(-1, 2 * self.loops)

    def hill_climb(self) -> None:
        """Improve the fittest, and some unlike them, until no swap helps or the work is spent."""
        left, leaders = self.affordable, self.fittest(_POOL * 4)
        for selection in leaders[np.unique(np.geomspace(1, len(leaders), _HILL_CLIMBS).astype(int) - 1)]:
            waiting = self._neighbours(selection)
            while len(waiting) and left > 0:
                now, waiting = waiting[:_SWAPS_AT_ONCE], waiting[_SWAPS_AT_ONCE:]
                violation, fitness = self.tried[selection.tobytes()]
                scores, left = self.evaluate(now, np.inf if violation else fitness), left - len(now)
                best = np.lexsort(scores.T[::-1])[0]
                if tuple(scores[best]) < (violation, fitness):
                    selection = now[best]
                    waiting = self._neighbours(selection)

    def _neighbours(self, selection: Array) -> Array:
        """One output swapped, or one input; on a small plant also one of each."""
        halves = []
        for half, (_, optional) in zip(np.split(selection, 2), self.problem.sides, strict=True):
            places, spare = np.flatnonzero(np.isin(half, optional)), np.setdiff1d(optional, half)
            swapped = np.tile(half, (1 + len(places) * len(spare), 1))
            swapped[np.arange(1, len(swapped)), np.repeat(places, len(spare))] = np.tile(spare, len(places))
            halves.append(np.sort(swapped, axis=1))
        outputs, inputs = np.indices([len(half) for half in halves], dtype=np.int32).reshape(2, -1)
        kept = (outputs + inputs > 0) & ((outputs == 0) | (inputs == 0) | (len(outputs) < 3000))
        return self.generator.permutation(np.hstack([halves[0][outputs[kept]], halves[1][inputs[kept]]]))


def _run(evaluator: _Evaluator, start: Array, trade_off: str, seed: int) -> Array:
    """The last generation of a genetic algorithm; with a trade-off, of NSGA-II."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.config import Config
    from pymoo.core.duplicate import DuplicateElimination
    from pymoo.core.problem import Problem as Task
    from pymoo.core.repair import Repair
    from pymoo.operators.crossover.ux import UniformCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.optimize import minimize

    Config.warnings["not_compiled"] = False  # it would go to standard output

    class Selecting(Task):
        def _evaluate(self, bits: Array, out: dict[str, Array], *args: Any, **kwargs: Any) -> None:
            selections = evaluator.as_selections(bits)
            out["G"], out["F"] = evaluator.evaluate(selections).T
            if trade_off != "none":
                out["F"] = np.column_stack([out["F"], evaluator.other_measure(selections, trade_off)])

    class KeepSize(Repair):
        def _do(self, problem: Task, bits: Array, **kwargs: Any) -> Array:
            return evaluator.repaired(bits.astype(bool))

    class NoDuplicates(DuplicateElimination):
        def _do(self, population: Any, others: Any, is_duplicate: Array) -> Array:
            seen = set() if others is None else {each.X.tobytes() for each in others}
            for index, each in enumerate(population):
                is_duplicate[index] = each.X.tobytes() in seen
                seen.add(each.X.tobytes())
            return is_duplicate

    algorithm = (GA if trade_off == "none" else NSGA2)(
        pop_size=_POPULATION,
        sampling=start,
        crossover=UniformCrossover(prob=0.7),
        mutation=BitflipMutation(prob_var=1.5 / start.shape[1]),
        repair=KeepSize(),
        eliminate_duplicates=NoDuplicates(),
    )
    algorithm.mating.n_max_iterations = 2  # on a small plant there are few new children to be had
    task = Selecting(n_var=start.shape[1], n_obj=1 + (trade_off != "none"), n_ieq_constr=1, vtype=bool)
    possible = float(evaluator.problem.count(evaluator.loops))
    generations = int(np.clip(1.5 * np.log(possible), 10, _GENERATIONS))
    generations = min(generations, max(5, evaluator.affordable // (3 * _POPULATION)))
    result = minimize(task, algorithm, ("n_gen", generations), seed=seed, copy_algorithm=False)
    return evaluator.as_selections(result.pop.get("X"))
