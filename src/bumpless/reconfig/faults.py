"""The faults of valves and sensors, as a scenario states them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from bumpless.model.errors import InputError, choose
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.model.spec import Amount, Spec, Time, as_number
from bumpless.model.units import parse_amount, parse_time
from bumpless.reconfig.entries import Timing


@dataclass(frozen=True)
class FaultKind:
    part: str
    """Either "valve" or "sensor"."""
    description: str
    needs_value: bool = True


FAULT_KINDS = {
    "stuck": FaultKind("valve", "stays where it is, or at value, or at offset from nominal", False),
    "effectiveness": FaultKind("valve", "gets value × command, with value from 0 to 1"),
    "stiction": FaultKind("valve", "moves only when the command is more than value away from it"),
    "slow": FaultKind("valve", "follows through a further first-order lag; value is its time constant"),
    "sensor_loss": FaultKind(
        "sensor", "freezes, or reads value; once diagnosed its loops go to manual", False
    ),
    "bias": FaultKind("sensor", "reads value too high"),
    "drift": FaultKind("sensor", "its error grows by value per time unit of the plant"),
    "gain": FaultKind("sensor", "reads value × the healthy reading"),
    "noise": FaultKind("sensor", "has further Gaussian noise; value is its standard deviation"),
}
_AT_NOMINAL_PLUS_OFFSET = ("stuck", "sensor_loss")


def _kind(value: object) -> str:
    return choose("fault kind", str(value).strip().replace(" ", "_").replace("-", "_"), FAULT_KINDS)


class Fault(Spec):
    """A fault of one valve or sensor, from `at` to `until` or to the end.

    Attributes
    ----------
    kind
        On a valve: stuck, effectiveness, stiction, slow. On a sensor: sensor_loss, bias, drift, gain, noise.
    value
        Its size. A percentage is of the target's nominal value; for effectiveness and gain, of 1.
    offset
        For stuck and sensor_loss, the position or reading as a distance from nominal. For bias, the same
        as value.
    """

    kind: Annotated[str, BeforeValidator(_kind, json_schema_input_type=Literal[*FAULT_KINDS])]
    target: str
    at: Time = 0.0
    until: Time | None = None
    value: (
        Annotated[float | str, BeforeValidator(lambda x: x if isinstance(x, str) else as_number(x))] | None
    ) = None
    offset: Amount | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        kind = FAULT_KINDS[self.kind]
        if self.value is not None and self.offset is not None:
            raise InputError("it has both value and offset; keep one")
        if self.offset is not None and self.kind not in (*_AT_NOMINAL_PLUS_OFFSET, "bias"):
            raise InputError(f'"{self.kind}" takes value, not offset: the {kind.part} {kind.description}')
        if kind.needs_value and self.value is None and self.offset is None:
            raise InputError(f'"{self.kind}" needs a value: the {kind.part} {kind.description}')
        return self


@dataclass(frozen=True, eq=False)
class PreparedFault:
    """A fault with its target's tag, its instants, and its size in the plant's units."""

    kind: str
    target: str
    start: int
    end: int | None
    size: float | None

    def describe(self) -> str:
        if self.kind in _AT_NOMINAL_PLUS_OFFSET:
            text = f"{self.target} stuck" if self.kind == "stuck" else f"{self.target} lost"
            return text if self.size is None else f"{text} at {self.size:.5g}"
        return f"{self.target} {self.kind} {self.size:.4g}"


def prepare_fault(fault: Fault, plant: Plant, point: Mapping[str, float], timing: Timing) -> PreparedFault:
    """Check a fault against its plant and operating point."""
    target = plant.find(fault.target, Input, Output)
    part = "valve" if isinstance(target, Input) else "sensor"
    if FAULT_KINDS[fault.kind].part != part:
        fitting = ", ".join(name for name, kind in FAULT_KINDS.items() if kind.part == part)
        raise InputError(f'{target.tag} is a {part}, which cannot have "{fault.kind}"; choose from {fitting}')
    size = _size(fault, point[target.tag], timing.unit)
    if size is not None:
        if fault.kind == "stuck" and isinstance(target, Input) and not target.low <= size <= target.high:
            raise InputError(
                f"{target.tag} cannot stick at {size:g}; its range is {target.low:g}…{target.high:g}"
            )
        if fault.kind == "effectiveness" and not 0 <= size <= 1:
            raise InputError(f"an effectiveness is from 0 to 1, not {size:g}; for half, write 0.5")
        if fault.kind in ("stiction", "noise") and size < 0:
            raise InputError(f'the value of "{fault.kind}" cannot be negative')
    return PreparedFault(fault.kind, target.tag, *timing.span(fault.at, fault.until), size)


def _size(fault: Fault, nominal: float, time_unit: str) -> float | None:
    amount = fault.offset if fault.value is None else fault.value
    if amount is None:
        return None
    if fault.kind == "slow":
        return parse_time(amount, time_unit)
    if fault.kind in ("effectiveness", "gain"):
        return parse_amount(amount, 1.0)
    if isinstance(amount, str) and "%" in amount:
        if fault.kind in _AT_NOMINAL_PLUS_OFFSET and fault.offset is None:
            raise InputError(f'value = "{amount}" is ambiguous; give value as a plain number, or use offset')
        if nominal == 0:
            raise InputError(f"{amount} of a nominal value of 0 is nothing; give a plain number")
    size = parse_amount(amount, abs(nominal))
    return nominal + size if fault.offset is not None and fault.kind in _AT_NOMINAL_PLUS_OFFSET else size
