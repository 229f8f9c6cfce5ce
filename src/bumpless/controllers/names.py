"""The names that a control structure can read and write."""

from collections.abc import Iterable

from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.errors import InputError, unknown
from bumpless.model.plant import Plant, fold_name
from bumpless.model.signals import Disturbance, Input, Output


class Names:
    """Gives each name one spelling.

    A name is an output (its reading), an input (its command), a disturbance, or an internal signal that
    some block writes. `x.sp` is the set point of the loop that controls x, and `x.target` is what the
    operator asks of x.
    """

    def __init__(self, plant: Plant, internal: Iterable[str] = ()) -> None:
        self.plant = plant
        self.internal = {fold_name(name): name for name in internal}

    def readable(self, name: str) -> str:
        """The name of an existing signal."""
        stem, aspect = self._split(name)
        if aspect:
            return self.controllable(stem) + aspect
        if fold_name(stem) in self.internal:
            return self.internal[fold_name(stem)]
        if fold_name(stem) not in self.plant.spellings:
            parts = (*self.plant.outputs, *self.plant.inputs, *self.plant.disturbances)
            known = [part.tag for part in parts] + [part.name for part in parts]
            raise unknown("signal", name, [*known, *self.internal.values()])
        return self.plant.find(stem, Output, Input, Disturbance).tag

    def controllable(self, name: str) -> str:
        """The name of something that a loop can control."""
        found = self.readable(name)
        if "." in found or isinstance(self.plant.signals.get(found), Disturbance):
            raise InputError(f"{found} cannot be controlled; name a measurement")
        return found

    def writable(self, name: str) -> str:
        """The name of something that a block can move: an input, a set point, or an internal signal."""
        stem, aspect = self._split(name)
        if aspect == TARGET:
            raise InputError(f"{name} is the operator's; a block can move {stem}{SETPOINT}")
        if aspect or fold_name(stem) in self.internal:
            return self.readable(name)
        found = self.plant.signals.get(self.plant.spellings.get(fold_name(stem), ""))
        if isinstance(found, Output):
            raise InputError(
                f"{found.tag} is a measurement; move an input, or a set point: {found.tag}{SETPOINT}"
            )
        return self.plant.find(stem, Input).tag

    def is_new(self, name: str) -> bool:
        """Whether a block that writes `name` thereby makes an internal signal."""
        stem, aspect = self._split(name)
        return not aspect and stem.isidentifier() and fold_name(stem) not in self.plant.spellings

    @staticmethod
    def _split(name: str) -> tuple[str, str]:
        name = name.strip()
        for ending, aspect in ((SETPOINT, SETPOINT), (")sp", SETPOINT), (TARGET, TARGET)):
            if name.casefold().endswith(ending):
                return name[: -len(ending)], aspect
        return name, ""
