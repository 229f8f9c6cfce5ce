"""The transfer functions and sampled systems of a plant file, written as those of a linear plant are."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from bumpless.design.dynamics.linear_plants import write_transfers
from bumpless.design.dynamics.linear_writer import Writer
from bumpless.design.dynamics.realisation.forms import Matrices
from bumpless.design.dynamics.transfer import Transfer
from bumpless.model.builder import PlantBuilder
from bumpless.model.errors import InputError
from bumpless.model.formulas.evaluation import value_of_tree
from bumpless.scenarios.plant_files.definitions import MOST, Definition, Definitions, entry_of
from bumpless.scenarios.plant_files.entries import StateSpace
from bumpless.scenarios.plant_files.expansion import parsed


class FileWriter(Writer):
    def __init__(
        self, plant: PlantBuilder, unit: str, definitions: Definitions, values: Mapping[str, ca.SX]
    ) -> None:
        super().__init__(plant, unit)
        self._definitions, self._states = definitions, len(definitions.of("states"))
        self._nominal = {each.name: each.value for each in definitions.of("parameters")}
        self._symbols = {name: values[name] for name in self._nominal}
        self._loads = [each.name for each in definitions.of("disturbances")]
        self._held = {*self._loads, *(each.name for each in definitions.of("inputs"))}
        self._causes = {name: values[name] for name in self._held}
        self.shared_parts = 0

    def value(self, given: float | str) -> Any:
        """By the file's own names, in which letter case counts."""
        if not isinstance(given, str):
            return given
        used: dict[str, None] = {}
        tree = self._definitions.scope.expand(parsed(given), {}, used)
        for name in used.keys() - self._symbols.keys():
            raise InputError(f'"{given}" can use only parameters and constants, but uses "{name}"')
        return value_of_tree(tree, self._symbols.__getitem__, number=ca.SX if used else float)

    def row(self, row: Definition, causes: Mapping[str, ca.SX]) -> ca.SX:
        """The sum of the paths from each of its causes."""
        tag, paths = row.numbered(row.stem), {}
        for cause, written in row.entry.items():
            with self._definitions.at(*row.keys, cause):
                path = entry_of(Transfer, written, "gain")
                self._count(path.order)
                if path.sample_time is not None:
                    self._check_held(cause)
            is_plain = cause.isidentifier() or path.sample_time is not None
            column = cause if is_plain else f"cause{len(self._causes)}"
            self._causes[column], paths[tag, column] = causes[cause], path
        with self._definitions.at(*row.keys):
            sums, shared_parts = write_transfers(self, paths)
        self.shared_parts += shared_parts
        return sums[tag]

    def sampled(self, name: str, system: StateSpace) -> list[ca.SX]:
        self._count(len(system.a))
        for cause in system.inputs:
            self._check_held(cause)
        self.sample_every(Transfer(gain=1, sample_time=system.sample_time).sample_time)
        number = self._definitions.scope.number
        matrices = (np.array([[number(x, {}) for x in row] for row in each]) for each in system.matrices)
        pasts = [partial(self.past, cause) for cause in system.inputs]
        return self.discrete(f"{name}_state", Matrices(*matrices), pasts)

    def _check_held(self, cause: str) -> None:
        if cause not in self._held:
            raise InputError(
                f'with a sample_time, a cause must be an input or disturbance; "{cause}" is none. '
                "Name the signal itself, and subtract what its nominal value gives from the result"
            )

    def _count(self, states: int) -> None:
        self._states += states
        if self._states > MOST["states"]:
            raise InputError(f"a plant may have {MOST['states']:,} states, and this passes that; use fewer")
