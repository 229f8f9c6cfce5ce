"""The selection problem: which outputs and inputs may be chosen, and what a choice scores."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from bumpless.design.measures.gains import Gains, Names, Pairs, listed
from bumpless.design.measures.interaction import WORST_CONDITION, inverses_and_conditions
from bumpless.design.measures.mu import Array
from bumpless.design.measures.signs import PolePattern
from bumpless.design.structures.pairing import Squares, screen_for
from bumpless.model.errors import InputError, at_place

EXTRA_PART_COST = 10.0
_WORK_NUMBERS = 100_000


class Scores(NamedTuple):
    """For each of several selections. `deviations` has a column for every output, then every input."""

    regular: Array
    deviations: Array
    objective: Array
    excess: Array
    squares: Squares


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays run over the outputs, then the inputs. A selection is a row of places in them."""

    gains: Gains
    required: Array
    available: Array
    effectiveness: Array
    limits: Array
    costs: Array
    nominal: tuple[tuple[str, str], ...]
    screen: str

    @cached_property
    def parts(self) -> tuple[str, ...]:
        return self.gains.outputs + self.gains.inputs

    @cached_property
    def sides(self) -> tuple[tuple[Array, Array], ...]:
        """The required and the optional places: of the outputs, and of the inputs."""
        is_output = np.arange(len(self.parts)) < len(self.gains.outputs)
        return tuple(
            (np.flatnonzero(side & self.required), np.flatnonzero(side & self.available & ~self.required))
            for side in (is_output, ~is_output)
        )

    @property
    def sizes(self) -> range:
        """The numbers of loops that are possible."""
        fewest = max(1, *(len(required) for required, _ in self.sides))
        return range(fewest, min(len(required) + len(optional) for required, optional in self.sides) + 1)

    def check_size(self, loops: int) -> None:
        if loops < 1:
            raise InputError(f"the number of loops must be at least 1, but it is {loops}")
        for kind, (required, optional) in zip(("outputs", "inputs"), self.sides, strict=True):
            if loops < len(required):
                raise InputError(
                    f"{len(required)} {kind} are required ({self._listed(required)}), "
                    f"but the number of loops is {loops}; ask for more loops, or require fewer"
                )
            if loops > len(usable := np.union1d(required, optional)):
                raise InputError(
                    f"each loop needs its own {kind[:-1]}, and there are {len(usable)} to choose from "
                    f"({self._listed(usable)}), too few for {loops}; ask for fewer loops, or exclude less"
                )

    def _listed(self, places: Array) -> str:
        return listed([self.parts[place] for place in places])

    def count(self, loops: int) -> int:
        return math.prod(math.comb(len(optional), loops - len(required)) for required, optional in self.sides)

    def selections(self, loops: int) -> Array:
        """Every selection of this size."""
        halves = []
        for required, optional in self.sides:
            free = loops - len(required)
            count = math.comb(len(optional), free)
            chosen = np.fromiter(chain.from_iterable(combinations(optional.tolist(), free)), dtype=np.int16)
            whole = np.hstack([np.tile(required.astype(np.int16), (count, 1)), chosen.reshape(count, free)])
            halves.append(np.sort(whole, axis=1))
        outputs, inputs = halves
        return np.hstack([np.repeat(outputs, len(inputs), axis=0), np.tile(inputs, (len(outputs), 1))])

    def batches(self, selections: Array) -> Iterator[Array]:
        """Pieces small enough for memory."""
        numbers_each = len(self.gains.outputs) * selections.shape[1] // 2 + self.gains.D.size
        size = max(1, _WORK_NUMBERS // numbers_each)
        return (selections[start : start + size] for start in range(0, max(1, len(selections)), size))

    def minimises_inputs(self, loops: int) -> bool:
        """With every output controlled the SSD is zero, so the inputs' deviations decide instead."""
        return loops == len(self.gains.outputs)

    def split(self, selections: Array) -> tuple[Array, Array]:
        """Row and column numbers in G."""
        loops = selections.shape[1] // 2
        return selections[:, :loops], selections[:, loops:] - len(self.gains.outputs)

    def _square(self, selections: Array) -> Array:
        rows, columns = self.split(selections)
        return self.gains.G[rows[:, :, None], columns[:, None, :]]

    def squares(self, selections: Array) -> Squares:
        square = self._square(selections)
        return self._stack(selections, square, inverses_and_conditions(square)[0])

    def _stack(self, selections: Array, square: Array, inverses: Array) -> Squares:
        return Squares(square, inverses, self.screen, PolePattern.of(self.gains, *self.split(selections)))

    @cached_property
    def _ramps(self) -> Array:
        """By output, the factor from its row to its deviation at the horizon."""
        gains = self.gains
        return np.array([gains.horizon ** gains.integrating.get(name, 0) for name in gains.outputs])

    def scores(self, selections: Array) -> Scores:
        """Squared deviations for unit steps in each set point and disturbance, under perfect control."""
        G, D = self.gains.G, self.gains.D
        rows, columns = self.split(selections)
        square = self._square(selections)
        inverses, conditions = inverses_and_conditions(square)
        moves = np.concatenate([inverses / self._ramps[rows][:, None], -inverses @ D[rows]], axis=2)
        responses = (G * self.effectiveness).T[columns].mT @ moves
        responses[:, :, rows.shape[1] :] += D
        responses *= self._ramps[:, None]
        deviations = np.zeros((len(selections), len(self.parts)))
        deviations[:, : len(G)] = np.einsum("bij,bij->bi", responses, responses)
        np.put_along_axis(deviations, rows, 0.0, axis=1)
        np.put_along_axis(deviations, columns + len(G), np.einsum("bij,bij->bi", moves, moves), axis=1)
        counted = slice(len(G), None) if self.minimises_inputs(rows.shape[1]) else slice(len(G))
        excess = np.maximum(deviations - self.limits, 0).sum(axis=1)
        regular, objective = conditions <= WORST_CONDITION, deviations[:, counted].sum(axis=1)
        return Scores(regular, deviations, objective, excess, self._stack(selections, square, inverses))

    def min_singular_values(self, selections: Array) -> Array:
        """Of Gs·L."""
        weakened = (
            self._square(part) * self.effectiveness[self.split(part)[1]][:, None] * self._row_factors(part)
            for part in self.batches(selections)
        )
        return np.concatenate([np.linalg.svd(stack, compute_uv=False)[:, -1] for stack in weakened])

    def _row_factors(self, selections: Array) -> Array:
        """What turns a row's entries into its own gains, if no selected input makes that output ramp."""
        gains, (rows, columns) = self.gains, self.split(selections)
        factors = np.ones(rows.shape)
        for output, causes in gains.mixed_orders.items():
            orders = np.array([causes.get(name, 0) for name in gains.inputs])
            fewer = gains.integrating.get(output, 0) - orders[columns].max(axis=1, keepdims=True)
            factors = np.where(rows == gains.outputs.index(output), gains.horizon**fewer, factors)
        return factors[:, :, None]

    def cost(self, selections: Array) -> Array:
        return self.costs[selections].sum(axis=1)

    def loops_within_reach(self, selections: Array) -> Array:
        """How many nominal loops have both their output and their input selected."""
        count = np.zeros(len(selections), dtype=int)
        for pair in self.nominal:
            count += np.isin(selections, [self.parts.index(name) for name in pair]).sum(axis=1) == 2
        return count


def state_problem(
    gains: Gains,
    *,
    require: Names = (),
    exclude: Names = (),
    failed: Names = (),
    effectiveness: Mapping[str, float] | None = None,
    limits: Mapping[str, float] | None = None,
    costs: Mapping[str, float] | None = None,
    nominal: Pairs | None = None,
    screen: str = "dic",
) -> Problem:
    """Check a request, which `search_structures` describes, and put it into arrays."""
    parts = gains.outputs + gains.inputs
    with at_place("require"):
        required = set(gains.names(require))
    with at_place("exclude"):
        excluded = set(gains.names(exclude))
    with at_place("failed"):
        lost = set(gains.names(failed))
    weakened = gains.by_name(effectiveness or {}, "effectiveness", "input")
    bounds, prices = gains.by_name(limits or {}, "limit"), gains.by_name(costs or {}, "cost")
    for name in sorted(required & excluded):
        raise InputError(f"{name} is both required and excluded; drop it from one of them")
    for name in sorted({*required, *lost, *bounds, *prices} - set(parts)):
        raise InputError(f"{name} is a disturbance, which no loop can use; name an output or an input")
    for name, share in weakened.items():
        if not 0 <= share <= 1:
            raise InputError(
                f"the effectiveness of {name} is {share:g}; it must be from 0 (lost) to 1 (healthy)"
            )
    for what, values in (("limit", bounds), ("cost", prices)):
        for name in (name for name, value in values.items() if value < 0):
            raise InputError(f"the {what} of {name} is negative; it must be 0 or more")
    lost |= {name for name, share in weakened.items() if share == 0}
    with at_place("nominal"):
        pairs = () if nominal is None else gains.pairs(nominal)
    installed = set(chain.from_iterable(pairs)) if pairs else set(parts)
    return Problem(
        gains.select(disturbances=[name for name in gains.disturbances if name not in excluded]),
        required=np.array([name in required and name not in lost for name in parts]),
        available=np.array([name not in excluded and name not in lost for name in parts]),
        effectiveness=np.array([weakened.get(name, 1.0) for name in gains.inputs]),
        limits=np.array([bounds.get(name, np.inf) for name in parts]),
        costs=np.array([prices.get(name, 0.0 if name in installed else EXTRA_PART_COST) for name in parts]),
        nominal=pairs,
        screen=screen_for(gains, screen),
    )
