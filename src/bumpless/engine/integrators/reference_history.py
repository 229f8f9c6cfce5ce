"""Does in a lane's memory what `History` does in the kernel, for the reference integrators."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators.history import History, Quartic, Tape

Vector = NDArray[np.float64]


class ReferenceHistory:
    def __init__(self, program: Program, history: History, period: float) -> None:
        self._program, self._period, self.history = program, period, history
        self._length, self._room = self._slots([history.length, history.room])
        self._cued = self._assignment(*history.cued())
        self._stepped = self._assignment(*history.stepped())
        self._tapes = [_TapeInMemory(self, tape) for tape in history.tapes]

    def cue(self, memory: Vector) -> float:
        """Returns how long the step may be."""
        for tape in self._tapes:
            tape.cue(memory)
        self._cued(memory)
        return float(memory[self._room])

    def take_samples(self, memory: Vector, step: float, sources: Vector, roundings: Vector) -> bool:
        """Each source is a row of values at even times. Returns whether quartics can follow them."""
        memory[self._length] = step / self._period
        for tape, row, rounding in zip(self._tapes, sources, roundings, strict=True):
            memory[tape.samples] = [*row[:: len(row) // 4], rounding[0]]
        return all(tape.excess(memory)[0] <= 1 for tape in self._tapes)

    def note(self, memory: Vector) -> bool:
        """Returns whether a tape is full."""
        self._stepped(memory)
        return any([tape.note(memory) for tape in self._tapes])  # noqa: C419  (each must be noted)

    def _slots(self, variables: Sequence[ca.SX] | Quartic) -> list[int]:
        return [self._program.slot_of(self._program.keep(x)) for x in ca.vertsplit(ca.vertcat(*variables))]

    def _reader(self, *values: ca.SX) -> Callable[[Vector], list[float]]:
        read = ca.symvar(column := ca.densify(ca.vertcat(*values)))
        function, slots = ca.Function("read", [ca.vertcat(ca.SX(0, 1), *read)], [column]), self._slots(read)
        return lambda memory: function(memory[slots]).nonzeros()

    def _assignment(self, targets: Sequence[ca.SX], values: Sequence[ca.SX]) -> Callable[[Vector], None]:
        slots, read = self._slots(targets), self._reader(*values)
        return lambda memory: memory.__setitem__(slots, read(memory))


class _TapeInMemory:
    def __init__(self, owner: ReferenceHistory, tape: Tape) -> None:
        history, slots, reader = owner.history, owner._slots, owner._reader
        self.samples, self.excess = slots([*tape.samples, tape.rounding]), reader(tape.excess())
        self._playing, self._newest, [self._number] = (
            slots(tape.playing),
            slots(tape.newest),
            slots([tape.playing_number]),
        )
        self._places = reader(
            *(tape.ring.start + tape.place(x) for x in (tape.playing_number, tape.newest_number))
        )
        self._is_used_up, self._is_full = reader(history.is_used_up(tape)), reader(tape.is_full())
        self._is_worth_noting = reader(history.is_worth_noting(tape))
        self._add = owner._assignment(*tape.added(history.now, history.at_a_jump))

    def cue(self, memory: Vector) -> None:
        while True:
            memory[self._playing] = memory[int(self._places(memory)[0]) :][: len(self._playing)]
            if not self._is_used_up(memory)[0]:
                return
            memory[self._number] += 1

    def note(self, memory: Vector) -> bool:
        if self._is_worth_noting(memory)[0]:
            self._add(memory)
            memory[int(self._places(memory)[1]) :][: len(self._newest)] = memory[self._newest]
        return bool(self._is_full(memory)[0])
