"""Metrics that the kernel adds up as it goes, so that they do not depend on how often it records.

Integrals are trapezoids: between control instants for the IAE of the `summed_signals`, and otherwise between
the scoring instants of `scoring_periods`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import casadi as ca

from bumpless.controllers.block import Block
from bumpless.controllers.custom import Controller
from bumpless.controllers.loop import Loop
from bumpless.controllers.wiring import memory_of
from bumpless.engine.clock import sample
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.model.aspects import HEALTHY, signal_of
from bumpless.model.plant import Plant
from bumpless.model.units import parse_time, whole_periods

EVERYTHING = frozenset({"*"})
"""As a layout's `scored`: every metric that a `Run` has."""
_SCORE, _INTEGRAL, _ERROR_SUM = "$score ", "$score integral_", "$error sum "
_MOST_PERIODS_UNSCORED = 50
_LARGEST_SQUARED = 1e140  # so that an integral of squares overflows no sooner than the run does


def nominal_of(tag: str) -> str:
    """The variable that holds a signal's value at the run's operating point."""
    return f"{tag} nominal"


def scoring_periods(plant: Plant, period: float) -> int:
    """The most control periods between two scoring instants. Every record is one too.

    It is 1, except that a library's plant is trusted to know how often it needs recording. Computing all
    the readings of Tennessee Eastman at every instant would slow it greatly.
    """
    if plant.library is None or plant.defaults.record_every is None:
        return 1
    usual = whole_periods(parse_time(plant.defaults.record_every, plant.time_unit), period)
    return min(usual, _MOST_PERIODS_UNSCORED)


def controllers_by_signal(blocks: Iterable[Block]) -> dict[str, list[Block]]:
    """The loops on each signal, and the users' controllers that read its set point."""
    found: dict[str, list[Block]] = {}
    for block in blocks:
        if isinstance(block, Loop):
            found.setdefault(block.cv, []).append(block)
        for name in block.inputs if isinstance(block, Controller) else ():
            if "." in name:
                found.setdefault(signal_of(name), []).append(block)
    return found


def summed_signals(plant: Plant, period: float, blocks: Iterable[Block]) -> list[str]:
    """Those whose error is added up at every control instant."""
    outputs = [output.tag for output in plant.outputs] if scoring_periods(plant, period) == 1 else []
    return list(dict.fromkeys([*outputs, *controllers_by_signal(blocks)]))


class Scorer:
    """Writes the sums into a program."""

    def __init__(
        self,
        program: Program,
        plant: Plant,
        period: float,
        blocks: Collection[Block],
        targets: Mapping[str, ca.SX],
    ) -> None:
        self._program, self._plant, self._targets = program, plant, targets
        self._outputs = [output.tag for output in plant.outputs]
        self._controllers = controllers_by_signal(blocks)
        self.spacing = scoring_periods(plant, period)
        self.summed = summed_signals(plant, period, blocks)

    def add_errors(self, tags: Iterable[str]) -> None:
        """At every instant, before anything reads an `error_sum`."""
        for tag in tags:
            self._program.assign(self.error_sum(tag), self.error_sum(tag) + self._error(tag))

    def error_sum(self, tag: str) -> ca.SX:
        """Of the errors' sizes at all instants so far."""
        return self._program.variable(_ERROR_SUM + tag)

    def score(self, scored: Collection[str], columns: Mapping[str, ca.SX]) -> None:
        """At a scoring instant. `columns` are what a `Run` holds."""
        program, plant, everything = self._program, self._plant, scored == EVERYTHING
        before = program.variable("$scored at")
        program.let("$half width", (sample(program) - before) / 2)
        program.assign(before, sample(program))

        for tag in dict.fromkeys([*self._outputs, *self._targets]):
            if everything or (tag in scored and tag in self._outputs):
                self._score_error(tag, squares=everything)
        for valve in plant.inputs:
            if everything or valve.tag in scored:
                self._integrate_square(
                    f"eu_{valve.tag}", valve.symbol - program.variable(nominal_of(valve.tag))
                )
        totalled = sorted({tag for total in plant.totals for tag in (total.of, total.per) if tag})
        integrands = {HEALTHY.of(tag): program.variable(HEALTHY.of(tag)) for tag in totalled}
        for name, value in (integrands | dict(columns) if everything else integrands).items():
            self._integrate(_INTEGRAL + name, value)

    def _score_error(self, tag: str, *, squares: bool) -> None:
        program, error = self._program, self._error(tag)
        if tag in self.summed:
            first = program.variable(f"$first error {tag}")
            program.assign(first, ca.if_else(sample(program) > 0, first, error))
            iae = self.error_sum(tag) - (first + error) / 2
        else:
            iae = self._integrate(f"$trapezoids {tag}", error)
        if tag in self.summed and self.spacing > 1:
            # The kernel may hold other runs' loops too. Only a run's own have been given their settings.
            own = sum(program.variable(memory_of(block, "every")) for block in self._controllers[tag])
            iae = ca.if_else(own > 0, iae, self._integrate(f"$trapezoids {tag}", error))
        program.let(f"{_SCORE}iae_{tag}", iae, keep=True)
        worst = program.variable(f"{_SCORE}emax_{tag}", keep=True)
        program.assign(worst, ca.fmax(error, worst))
        if squares:
            self._integrate_square(f"ise_{tag}", error)

    def _error(self, tag: str) -> ca.SX:
        program = self._program
        target = self._targets[tag] if tag in self._targets else program.variable(nominal_of(tag))
        reading = program.variable(HEALTHY.of(tag) if tag in self._outputs else tag)
        return program.let("$error", ca.fabs(program.let("$target", target) - reading))

    def _integrate_square(self, name: str, size: ca.SX) -> None:
        self._integrate(_SCORE + name, ca.fmin(ca.fabs(size), _LARGEST_SQUARED) ** 2)

    def _integrate(self, name: str, height: ca.SX) -> ca.SX:
        program = self._program
        total, last = program.variable(name, keep=True), program.variable(f"$height {name}")
        program.assign([total, last], [total + program.variable("$half width") * (last + height), height])
        return total


def read_error_sums(lane: Lane, tags: Iterable[str]) -> dict[str, float]:
    return {tag: lane[_ERROR_SUM + tag] for tag in tags}


def read_scores(lane: Lane, plant: Plant, scored: Collection[str], period: float) -> dict[str, float | None]:
    """A finished run's `iae_<output>`, `emax_<output>`, `eu_<input>`, and the plant's totals by name.

    A total whose divisor integrates to zero is None. With `EVERYTHING` there are `ise_<output>` and
    `integral_<column>` in place of the totals.
    """

    def read(name: str) -> float:
        return lane[_SCORE + name] * (1 if name.startswith("emax_") else period)

    if not scored:
        return {}
    if scored == EVERYTHING:
        names = [slot.removeprefix(_SCORE) for slot in lane.slots if slot.startswith(_SCORE)]
        return {name: read(name) for name in names}
    outputs = [output.tag for output in plant.outputs if output.tag in scored]
    names = [f"{metric}_{tag}" for metric in ("iae", "emax") for tag in outputs]
    names += [f"eu_{valve.tag}" for valve in plant.inputs if valve.tag in scored]
    scores: dict[str, float | None] = {name: read(name) for name in names}
    for total in plant.totals:
        divisor = lane[f"{_INTEGRAL}{total.per}.healthy"] if total.per else 1 / period
        scores[total.name] = lane[f"{_INTEGRAL}{total.of}.healthy"] / divisor if divisor else None
    return scores
