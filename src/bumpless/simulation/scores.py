"""Metrics that the kernel adds up as it goes, so that they do not depend on how often it records.

Integrals are trapezoids: between control instants for the IAE of the `summed_signals`, and otherwise between
the scoring instants of `scoring_periods`.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

import casadi as ca

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.custom import Controller
from bumpless.controllers.loop import Loop
from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.engine.signals import Aspects, named
from bumpless.model.aspects import HEALTHY, signal_of
from bumpless.model.plant import Plant
from bumpless.model.units import parse_time, whole_periods

EVERYTHING = frozenset({"*"})
"""As a layout's `scored`: every metric that a `Run` has."""
INTEGRAL, SHORTFALL = "integral_", "shortfall_"
"""Before an output's tag. With the first in a layout's `scored`, the scores have its integral, and that of
how far it lies below its nominal value."""
_MOST_PERIODS_UNSCORED = 50
_LARGEST_SQUARED = 1e140  # so that an integral of squares overflows no sooner than the run does


class _Score(Variables):
    """By a metric and its subject, as in ("iae", "xmeas7"). Integrals are in control periods."""

    value = declare(keep=True)


class _Errors(Variables):
    """By signal."""

    sum, first, iae = declare(), declare(), declare(keep=True)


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
        self.spacing = scoring_periods(plant, period)
        self.summed = summed_signals(plant, period, blocks)
        self._half_width = program.private()

    def add_errors(self, tags: Iterable[str]) -> None:
        """At every instant, before anything reads an `error_sum`."""
        for tag in tags:
            self._program.assign(self.error_sum(tag), self.error_sum(tag) + self._error(tag))

    def error_sum(self, tag: str) -> ca.SX:
        """Of the errors' sizes at all instants so far."""
        return self._program[_Errors(tag).sum]

    def score(self, scored: Collection[str], columns: Mapping[str, ca.SX]) -> None:
        """At a scoring instant. `columns` are what a `Run` holds."""
        program, plant, everything = self._program, self._plant, scored == EVERYTHING
        before = program.private()
        program.assign([self._half_width, before], [(program[SAMPLE] - before) / 2, program[SAMPLE]])

        for tag in dict.fromkeys([*self._outputs, *self._targets]):
            if everything or (tag in scored and tag in self._outputs):
                self._score_error(tag, squares=everything)
        for valve in plant.inputs:
            if everything or valve.tag in scored:
                self._integrate_square("eu", valve.tag, valve.symbol - program[Aspects(valve.tag).nominal])
        totalled = sorted({tag for total in plant.totals for tag in (total.of, total.per) if tag})
        for tag in (tag for tag in self._outputs if INTEGRAL + tag in scored):
            totalled.append(tag)
            below = program[Aspects(tag).nominal] - program[Aspects(tag).healthy]
            self._integrate(ca.fmax(below, 0), self._score(SHORTFALL, tag))
        integrands = {HEALTHY.of(tag): program[Aspects(tag).healthy] for tag in totalled}
        for name, value in (integrands | dict(columns) if everything else integrands).items():
            self._integrate(value, self._score("integral", name))

    def _score(self, metric: str, subject: str) -> ca.SX:
        return self._program[_Score((metric, subject)).value]

    def _score_error(self, tag: str, *, squares: bool) -> None:
        program, error = self._program, self._error(tag)
        if tag in self.summed:
            errors = program.symbols(_Errors(tag))
            errors.first = ca.if_else(program[SAMPLE] > 0, errors.first, error)
            errors.iae = errors.sum - (errors.first + error) / 2
        iae = self._score("iae", tag)
        if tag not in self.summed or self.spacing > 1:  # it may be summed only for other runs' loops
            self._integrate(error, iae)
        program.assign(self._score("emax", tag), ca.fmax(error, self._score("emax", tag)))
        if squares:
            self._integrate_square("ise", tag, error)

    def _error(self, tag: str) -> ca.SX:
        program = self._program
        target = self._targets[tag] if tag in self._targets else program[Aspects(tag).nominal]
        reading = program[Aspects(tag).healthy if tag in self._outputs else named(tag)]
        return program.let(ca.fabs(program.let(target) - reading))

    def _integrate_square(self, metric: str, tag: str, size: ca.SX) -> None:
        self._integrate(ca.fmin(ca.fabs(size), _LARGEST_SQUARED) ** 2, self._score(metric, tag))

    def _integrate(self, height: ca.SX, total: ca.SX) -> ca.SX:
        last = self._program.private()
        self._program.assign([total, last], [total + self._half_width * (last + height), height])
        return total


def read_error_sums(lane: Lane, tags: Iterable[str]) -> dict[str, float]:
    return {tag: lane[_Errors(tag).sum] for tag in tags}


def read_scores(
    lane: Lane, plant: Plant, scored: frozenset[str], period: float, structures: tuple[Configuration, ...]
) -> dict[str, float | None]:
    """A finished run's `iae_<output>`, `emax_<output>`, `eu_<input>`, and the plant's totals by name.

    A total whose divisor integrates to zero is None. With `EVERYTHING` there are `ise_<output>` and
    `integral_<column>` in place of the totals. `structures` are the run's own.
    """

    def integral(tag: str) -> float:
        return lane[_Score(("integral", HEALTHY.of(tag))).value]

    if not scored:
        return {}
    everything = scored == EVERYTHING
    subjects = (
        tuple(x.owner for x in lane.slots if x.group is _Score) if everything else _subjects(plant, scored)
    )
    sources = _sources(subjects, plant, period, structures)
    scores: dict[str, float | None] = {name: lane[variable] * factor for name, variable, factor in sources}
    for total in () if everything else plant.totals:
        divisor = integral(total.per) if total.per else 1 / period
        scores[total.name] = integral(total.of) / divisor if divisor else None
    for name in (name for name in scored if name.startswith(INTEGRAL) and name not in plant.signals):
        tag = name.removeprefix(INTEGRAL)
        scores[name] = integral(tag) * period
        scores[SHORTFALL + tag] = lane[_Score((SHORTFALL, tag)).value] * period
    return scores


@lru_cache(maxsize=32)
def _subjects(plant: Plant, scored: frozenset[str]) -> tuple[tuple[str, str], ...]:
    outputs = ((metric, x.tag) for metric in ("iae", "emax") for x in plant.outputs if x.tag in scored)
    return (*outputs, *(("eu", valve.tag) for valve in plant.inputs if valve.tag in scored))


@lru_cache(maxsize=64)
def _sources(
    subjects: tuple[Any, ...], plant: Plant, period: float, structures: tuple[Configuration, ...]
) -> list[tuple[str, Variable, float]]:
    """Each metric's name, the variable that holds it, and the factor that takes that to its unit."""
    summed = summed_signals(plant, period, (block for each in structures for block in each.blocks))
    return [
        (
            f"{metric}_{x}",
            _Errors(x).iae if metric == "iae" and x in summed else _Score((metric, x)).value,
            1 if metric == "emax" else period,
        )
        for metric, x in subjects
    ]
