"""Cuts the control period wherever a delayed input arrives, so that dead times are exact."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.model.errors import InputError
from bumpless.model.operations import column
from bumpless.model.plant import Plant, symbols
from bumpless.model.units import first_sample

MAX_DEAD_TIME_PERIODS = 1_000_000


@dataclass(frozen=True, eq=False)
class Stretch:
    """A part of the control period in which everything that drives the plant is constant."""

    length: float
    delayed: ca.SX
    """What the plant's dead times give in it."""


def cut_period(program: Program, plant: Plant, period: float) -> list[Stretch]:
    """The stretches. The dead times are left at the last one's values, for the next instant's sensors."""
    arrivals, before, after = [], [], []
    for delay in plant.dead_times:
        steps = first_sample(delay.time, period)
        if steps > MAX_DEAD_TIME_PERIODS:
            raise InputError(
                f"a dead time may span {MAX_DEAD_TIME_PERIODS:,} periods; choose a longer period"
            )
        source = plant.signals[delay.source].symbol
        arrivals.append(round(delay.time / period - steps + 1, 6))
        before.append(program.delayed(source, steps))
        after.append(program.delayed(source, steps - 1) if arrivals[-1] < 1 else before[-1])
    program.assign(symbols(plant.dead_times), after)
    stretches = []
    for start, end in itertools.pairwise(sorted({0.0, 1.0, *(min(1.0, arrival) for arrival in arrivals)})):
        held = (new if start >= at else old for at, old, new in zip(arrivals, before, after, strict=True))
        stretches.append(Stretch((end - start) * period, column(held)))
    return stretches


@contextmanager
def each_stretch(
    program: Program, plant: Plant, stretches: Sequence[Stretch], stop: ca.SX
) -> Iterator[ca.SX | float]:
    """The statements inside are compiled once, and run for each stretch, given its length, until `stop`."""
    if len(stretches) == 1:
        yield stretches[0].length
        return
    number, length = program.let(0), program.private()
    with program.repeat(while_=ca.logic_and(number < len(stretches), stop == 0)):
        chosen = column([stretches[0].length, stretches[0].delayed])
        for at, stretch in enumerate(stretches[1:], start=1):
            chosen = ca.if_else(number == at, column([stretch.length, stretch.delayed]), chosen)
        program.assign([length, symbols(plant.dead_times), number], [chosen, number + 1])
        yield length
