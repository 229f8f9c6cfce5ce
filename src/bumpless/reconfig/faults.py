"""The faults of valves and sensors, as a scenario states them."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from bumpless.model.errors import InputError, choose
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.model.spec import Amount, Spec, Time, as_number
from bumpless.reconfig.entries import Timing
from bumpless.reconfig.fault_kinds import FAULT_KINDS, Bias, PreparedFault, StickSlip
from bumpless.reconfig.positions import check_position

Size = Annotated[float | str, BeforeValidator(lambda x: x if isinstance(x, str) else as_number(x))]
"""A number, a percentage or a time, which the fault's kind interprets."""


def _kind(value: object) -> str:
    return choose("fault kind", str(value).strip().replace(" ", "_").replace("-", "_"), FAULT_KINDS)


class Fault(Spec):
    """A fault of one valve or sensor, from `at` to `until` or to the end.

    Attributes
    ----------
    kind
        On a valve: stuck, effectiveness, stiction, stick_slip, backlash, slow, rate_limit, leak.
        On a sensor: sensor_loss, bias, drift, gain, noise.
    value
        Its size. A percentage is of the target's nominal value; for effectiveness and gain, of 1.
    offset
        For stuck and sensor_loss, the position or reading as a distance from nominal. For bias, the same
        as value.
    jump
        For stick_slip, the slip-jump J; value is then the dead band plus the stick band, S.
    """

    kind: Annotated[str, BeforeValidator(_kind, json_schema_input_type=Literal[*FAULT_KINDS])]
    target: str
    at: Time = 0.0
    until: Time | None = None
    value: Size | None = None
    offset: Amount | None = None
    jump: Amount | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        kind = FAULT_KINDS[self.kind]
        if self.value is not None and self.offset is not None:
            raise InputError("it has both value and offset; keep one")
        if self.offset is not None and not kind.holds_as and kind is not Bias:
            raise InputError(f'"{self.kind}" takes value, not offset: the {kind.acts_on} {kind.description}')
        if not kind.holds_as and self.value is None and self.offset is None:
            raise InputError(f'"{self.kind}" needs a value: the {kind.acts_on} {kind.description}')
        if kind is StickSlip and self.jump is None:
            raise InputError(f'"{self.kind}" needs a jump: the {kind.acts_on} {kind.description}')
        if kind is not StickSlip and self.jump is not None:
            raise InputError(f'"{self.kind}" takes no jump; stiction with a slip-jump is "{StickSlip.name}"')
        return self


def prepare_fault(fault: Fault, plant: Plant, point: Mapping[str, float], timing: Timing) -> PreparedFault:
    """Check a fault against its plant and operating point."""
    target = plant.find(fault.target, Input, Output)
    part = "valve" if isinstance(target, Input) else "sensor"
    if FAULT_KINDS[fault.kind].acts_on != part:
        fitting = ", ".join(name for name, kind in FAULT_KINDS.items() if kind.acts_on == part)
        raise InputError(f'{target.tag} is a {part}, which cannot have "{fault.kind}"; choose from {fitting}')
    kind, amount, size = FAULT_KINDS[fault.kind], fault.offset if fault.value is None else fault.value, None
    if amount is None and isinstance(target, Input):  # it sticks where its position is
        check_position(plant, target)
    if amount is not None:
        if kind.holds_as and "%" in str(fault.value):
            raise InputError(f'value = "{amount}" is ambiguous; give value as a plain number, or use offset')
        size = kind.size(amount, point[target.tag], timing.unit)
        size += point[target.tag] if kind.holds_as and fault.offset is not None else 0.0
        kind.check(size, target)
    jump = None if fault.jump is None else kind.size(fault.jump, point[target.tag], timing.unit)
    if jump is not None and jump < 0:
        raise InputError("the jump cannot be negative; for none, write 0")
    return PreparedFault(fault.kind, target.tag, *timing.span(fault.at, fault.until), size, jump)
