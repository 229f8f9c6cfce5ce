"""Blocks that bend a signal: characterisers, split ranges and dead bands."""

import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, StatedBlock, bounds_of
from bumpless.controllers.dcs.curve import check_grid, interpolate, point_settings, point_symbols
from bumpless.controllers.formulas import NumberOrFormula
from bumpless.controllers.memory import BlockMemory
from bumpless.controllers.names import Names
from bumpless.controllers.piecewise import clip
from bumpless.controllers.relations import Follower, Reader
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.variables import Variable, declare
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Amount, Number, Spec
from bumpless.model.units import parse_amount


class Characteriser(Follower):
    """A function generator: straight lines through points, and level beyond the first and the last.

    Attributes
    ----------
    points
        Pairs of `of` and the output, in rising order of `of`. If the output is a valve, a text such as
        "30 %" stands for that place in its range.
    """

    file_kind: ClassVar[str] = "characteriser"

    points: tuple[tuple[Number, Amount], ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_grid("points", [x for x, _ in self.points])
        return self

    @property
    def _numbers(self) -> list[tuple[float, float]]:
        return [(x, float(y)) for x, y in self.points]

    def describe(self) -> str:
        points = ", ".join(f"({x:g}, {y:g})" for x, y in self._numbers)
        return self._with_limits(f"{self.output} follows {self.of} through {points}")

    def bind(self, names: Names) -> Self:
        bound = super().bind(names)
        low, high = bounds_of(names.plant, bound.output, None).values()
        if high - low == math.inf and any("%" in str(y) for _, y in self.points):
            raise InputError(
                f"{bound.output} is no valve with a range, so 0 % and 100 % of it are unknown; "
                "give plain numbers, or in a split range add span = [shut, open]"
            )
        points = ((x, parse_amount(y, high - low) + (low if "%" in str(y) else 0)) for x, y in self.points)
        return bound.model_copy(update={"points": tuple(points)})

    def untuned(self) -> Self:
        points = tuple((float(place), 0.0) for place in range(len(self.points)))
        return super().untuned().model_copy(update={"points": points})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        return super().tuning(plant, period) | point_settings(self.identity, self._numbers)

    def law(self, signal: Reader) -> Any:
        return interpolate(signal(self.of), self._numbers)

    def _value(self, wiring: Wiring) -> ca.SX:
        points = point_symbols(wiring.program, self.identity, len(self.points))
        return interpolate(wiring.signal(self.of), points)


class _Range(Spec):
    """One output of a split range."""

    output: str
    shut_at: Number
    open_at: Number
    span: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shut_at == self.open_at:
            raise InputError("shut_at and open_at must differ; for a step, use an override")
        return self


class SplitRange(StatedBlock):
    """Shares one signal among several valves. In a run, each of them is a `Characteriser` of its own.

    Attributes
    ----------
    of
        The signal, usually a loop's output.
    ranges
        For each valve a table of `output`, and `shut_at` and `open_at`, which are the values of `of` at
        which it is at the low and the high end of its range. An output without a range, such as a set
        point, also needs `span`, its values when shut and when open.
    """

    file_kind: ClassVar[str] = "split_range"

    of: str
    ranges: tuple[_Range, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.ranges) < 2:
            raise InputError("a split range needs two ranges or more; for one valve, use a characteriser")
        return self

    def parts(self) -> tuple[Block, ...]:
        return tuple(
            Characteriser(
                output=each.output,
                of=self.of,
                points=sorted(zip((each.shut_at, each.open_at), each.span or ("0 %", "100 %"), strict=True)),
            )
            for each in self.ranges
        )


class _DeadBandMemory(BlockMemory):
    width, centre = declare(), declare()


class DeadBand(Follower):
    """The output stays at `centre` while `of` is within the band, and beyond it moves as `of` does.

    Attributes
    ----------
    width
        The whole width of the band, half of which is on either side.
    centre
        A number, or a formula of signals.
    """

    file_kind: ClassVar[str] = "dead_band"
    Memory: ClassVar[type[BlockMemory]] = _DeadBandMemory

    width: Number
    centre: NumberOrFormula = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.width <= 0:
            raise InputError("width must be above zero; half of it lies on either side of centre")
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.of, *formulas.names_in(self.centre if isinstance(self.centre, str) else ""))

    def describe(self) -> str:
        centre = self.centre if isinstance(self.centre, str) else f"{self.centre:g}"
        return self._with_limits(
            f"{self.output} = {self.of}, less a band {self.width:g} wide around {centre}"
        )

    def bind(self, names: Names) -> Self:
        centre = (
            formulas.renamed(self.centre, names.readable) if isinstance(self.centre, str) else self.centre
        )
        return super().bind(names).model_copy(update={"centre": centre})

    def untuned(self) -> Self:
        centre = self.centre if isinstance(self.centre, str) else 0.0
        return super().untuned().model_copy(update={"width": 1.0, "centre": centre})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        centre = 0.0 if isinstance(self.centre, str) else self.centre
        return super().tuning(plant, period) | self.variables.set_to(width=self.width, centre=centre)

    def _centre(self, signal: Reader, fixed: Any) -> Any:
        return formulas.evaluate(self.centre, signal) if isinstance(self.centre, str) else fixed

    def _outside(self, signal: Reader, width: Any, fixed_centre: Any) -> Any:
        value, centre = signal(self.of), self._centre(signal, fixed_centre)
        return centre + (value - clip(value, centre - width / 2, centre + width / 2))

    def law(self, signal: Reader) -> Any:
        return self._outside(signal, self.width, self.centre)

    def _value(self, wiring: Wiring) -> ca.SX:
        own = wiring.memory(self)
        return self._outside(wiring.signal, own.width, own.centre)

    def centre_at(self, signals: Mapping[str, float]) -> float:
        return float(self._centre(signals.__getitem__, self.centre))

    def for_small_signals(self, signals: Mapping[str, float], steered: Collection[str]) -> Block:
        """Within the band its gain is zero, which would pass any loop through it as stable."""
        amount = signals[self.of] - float(self.law(signals.__getitem__))
        return Offset(output=self.output, of=self.of, amount=amount, limits=self.limits)


class OffsetMemory(BlockMemory):
    amount = declare()


class Offset(Follower):
    """What stands for a dead band in a linear model."""

    Memory: ClassVar[type[BlockMemory]] = OffsetMemory

    amount: Number

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = {self.of}, less a dead band")

    def untuned(self) -> Self:
        return super().untuned().model_copy(update={"amount": 0.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        return super().tuning(plant, period) | self.variables.set_to(amount=self.amount)

    def law(self, signal: Reader) -> Any:
        return signal(self.of) - self.amount

    def _value(self, wiring: Wiring) -> ca.SX:
        return wiring.signal(self.of) - wiring.memory(self).amount
