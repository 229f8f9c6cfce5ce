"""Gain scheduling: factors on a loop's tunings that follow a signal."""

from typing import Any, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers.dcs.curve import check_grid, interpolate, point_settings, point_symbols
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable
from bumpless.model.errors import InputError
from bumpless.model.spec import Number, Spec

_KEYS = ("kc_factors", "ti_factors", "td_factors")


class Schedule(Spec):
    """Factors on a loop's tunings: straight lines between the stated ones, and level beyond.

    Attributes
    ----------
    of
        The signal that they follow. The loop's own output, or one computed from it, is read an instant late.
    at
        Values of that signal, in rising order.
    kc_factors, ti_factors, td_factors
        At each of those values, what the loop's gain, integral time and derivative time are multiplied by.
    """

    of: str
    at: tuple[Number, ...]
    kc_factors: tuple[Number, ...] | None = None
    ti_factors: tuple[Number, ...] | None = None
    td_factors: tuple[Number, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_grid("at", self.at)
        if not self._columns:
            raise InputError(f"it changes nothing; add one of {', '.join(_KEYS)}")
        for key, factors in self._columns.items():
            if len(factors) != len(self.at):
                raise InputError(
                    f"at has {len(self.at)} values and {key} has {len(factors)}; give one for each"
                )
            if min(factors) <= 0:
                raise InputError(f"{key} must be above zero; the direction of action is the loop's own")
        return self

    @property
    def _columns(self) -> dict[str, tuple[float, ...]]:
        return {key: getattr(self, key) for key in _KEYS if getattr(self, key) is not None}

    def __str__(self) -> str:
        def listed(numbers: tuple[float, ...]) -> str:
            return "/".join(f"{number:g}" for number in numbers)

        factors = (f"{key.removesuffix('_factors')} × {listed(x)}" for key, x in self._columns.items())
        return f"{' and '.join(factors)} at {self.of} = {listed(self.at)}"

    def _untuned(self) -> Self:
        return self._level().model_copy(update={"at": (1.0,) * len(self.at)})

    def _level(self) -> Self:
        return self.model_copy(update=dict.fromkeys(self._columns, (1.0,) * len(self.at)))

    def _tuning(self, owner: str) -> dict[Variable, float]:
        settings: dict[Variable, float] = {}
        for key, factors in self._columns.items():
            settings |= point_settings((owner, key), list(zip(self.at, factors, strict=True)))
        return settings

    def _factors(self, program: Program, owner: str, at: ca.SX) -> list[Any]:
        """Those on kc, ti and td."""
        return [
            program.let(interpolate(at, point_symbols(program, (owner, key), len(self.at))))
            if key in self._columns
            else 1.0
            for key in _KEYS
        ]

    def _gain_factor(self, at: float) -> float:
        return (
            float(interpolate(at, list(zip(self.at, self.kc_factors, strict=True))))
            if self.kc_factors
            else 1.0
        )


class DownstreamSchedule(Schedule):
    """One whose signal is computed from its loop's output, so that it must be that of the last instant."""
