"""Advances many machines in one call, and tries the next step of each on a copy.

From Python, calling a kernel twice and copying its memory would add a quarter to a step of an environment.
"""

import ctypes
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bumpless.engine.compiler.kernel import Linked, Machine, Processor, object_code
from bumpless.engine.compiler.variables import Variable

# A row of the table: the addresses of a machine's `arrays`, those of its trial's, and two numbers.
_UNTIL, _TAKEN, _WIDTH = 8, 9, 10
_FIELDS = "\n".join(
    f"%{name}.at = getelementptr [{_WIDTH} x i64], ptr %table, i64 %row, i64 {place}\n"
    f"%{name} = load {'i64' if place >= _UNTIL else 'ptr'}, ptr %{name}.at"
    for place, name in enumerate(
        "memory records counters room copy copy.records copy.counters copy.room until taken".split()  # noqa: SIM905
    )
)
# A machine's result is −1 if all is done, or else the steps that it took. See `Deferred` for the undoing.
_IR = """\
define i64 @look_ahead(ptr %advance, ptr %table, i64 %count, i64 %slots, ptr %places, i64 %steps) nounwind {{
entry:
%halt = load i64, ptr %places
%stall.at = getelementptr i64, ptr %places, i64 1
%stall = load i64, ptr %stall.at
%due.at = getelementptr i64, ptr %places, i64 2
%due = load i64, ptr %due.at
%deferred.at = getelementptr i64, ptr %places, i64 3
%deferred = load i64, ptr %deferred.at
%may.redo = icmp sge i64 %deferred, 0
%bytes = mul i64 %slots, {slot_bytes}
br label %machine
machine:
%row = phi i64 [0, %entry], [%next, %latch]
%left = phi i64 [0, %entry], [%left.now, %latch]
{fields}
%tick = load i64, ptr %counters
%end = add i64 %tick, %steps
%tried = add i64 %end, 1
%is.quiet = icmp slt i64 %tried, %until
br i1 %is.quiet, label %quiet, label %latch
quiet:
br i1 %may.redo, label %save, label %run
save:
call void @llvm.memcpy.p0.p0.i64(ptr %copy, ptr %memory, i64 %bytes, i1 false)
br label %run
run:
%rows.at = getelementptr i64, ptr %counters, i64 1
store i64 0, ptr %rows.at
%done = call i64 %advance(ptr %memory, ptr %records, ptr %counters, ptr %room, i64 %steps)
br i1 %may.redo, label %doubt, label %ran
doubt:
%must.redo = call i1 @any(ptr %memory, i64 %deferred)
br i1 %must.redo, label %undo, label %ran
undo:
call void @llvm.memcpy.p0.p0.i64(ptr %memory, ptr %copy, i64 %bytes, i1 false)
store i64 %tick, ptr %counters
br label %latch
ran:
%rows = load i64, ptr %rows.at
%recorded = icmp ne i64 %rows, 0
%halted = call i1 @any(ptr %memory, i64 %halt)
%stalled = call i1 @any(ptr %memory, i64 %stall)
%stopped = or i1 %halted, %stalled
%has.news = or i1 %stopped, %recorded
br i1 %has.news, label %latch, label %try
try:
call void @llvm.memcpy.p0.p0.i64(ptr %copy, ptr %memory, i64 %bytes, i1 false)
store i64 %end, ptr %copy.counters
%copy.rows.at = getelementptr i64, ptr %copy.counters, i64 1
store i64 0, ptr %copy.rows.at
%copy.due.at = getelementptr {slot}, ptr %copy, i64 %due
store {slot} zeroinitializer, ptr %copy.due.at, align 8
call i64 %advance(ptr %copy, ptr %copy.records, ptr %copy.counters, ptr %copy.room, i64 1)
%will.halt = call i1 @any(ptr %copy, i64 %halt)
%verdict = select i1 %will.halt, i64 %done, i64 -1
br label %latch
latch:
%result = phi i64 [0, %machine], [0, %undo], [%done, %ran], [%verdict, %try]
store i64 %result, ptr %taken.at
%is.left = icmp sge i64 %result, 0
%one = zext i1 %is.left to i64
%left.now = add i64 %left, %one
%next = add i64 %row, 1
%goes.on = icmp slt i64 %next, %count
br i1 %goes.on, label %machine, label %exit
exit:
ret i64 %left.now
}}
define internal i1 @any(ptr %memory, i64 %slot) nounwind {{
%at = getelementptr {slot}, ptr %memory, i64 %slot
%bits = load {slot}, ptr %at, align 8
%each = icmp ne {slot} %bits, zeroinitializer
%all = bitcast <{lanes} x i1> %each to i{lanes}
%any = icmp ne i{lanes} %all, 0
ret i1 %any
}}
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
"""


@lru_cache(maxsize=8)
def _linked(lanes: int, target: Processor) -> Linked:
    ir = _IR.format(fields=_FIELDS, lanes=lanes, slot=f"<{lanes} x i64>", slot_bytes=8 * lanes)
    return Linked([object_code(ir, target)], target)


class LookingAhead:
    """For machines with one kernel, each with the machine on which its next step is tried."""

    def __init__(
        self, pairs: Sequence[tuple[Machine, Machine]], halt: Variable, stall: Variable, due: Variable
    ) -> None:
        """`halt` and `stall` call for Python. Setting `due` to zero makes a step record."""
        self._pairs = pairs
        self._kernel = kernel = pairs[0][0].kernel
        self._table = np.zeros((len(pairs), _WIDTH), np.int64)
        self._arrays = [(*machine.arrays, *trial.arrays) for machine, trial in pairs]
        self._table[:, :_UNTIL] = [[x.ctypes.data for x in arrays] for arrays in self._arrays]
        slots, deferred = kernel.program.slots, kernel.program.deferred
        self._places = np.array(
            [slots[halt], slots[stall], slots[due], deferred.slot if deferred else -1], np.int64
        )
        self._linked, self._steps = _linked(kernel.lanes, kernel.target), ctypes.c_int64()
        self._run = partial(
            self._linked.function("look_ahead"),
            kernel.advance,
            ctypes.c_void_p(self._table.ctypes.data),
            ctypes.c_int64(len(pairs)),
            ctypes.c_int64(len(kernel.program.initial)),
            ctypes.c_void_p(self._places.ctypes.data),
            self._steps,
        )
        self._until: Any = self._table[:, _UNTIL].data

    def allow(self, number: int, until: int) -> None:
        """Let a machine run, and be tried, short of this tick. One with a fuller kernel is left to Python."""
        self._until[number] = until if self._pairs[number][0].kernel is self._kernel else 0

    def step(self, steps: int) -> list[tuple[int, int]]:
        """The machines for which Python has to go on, by their number, and the steps that they have taken."""
        self._steps.value = steps
        if not self._run():
            return []
        return [(number, x) for number, x in enumerate(self._table[:, _TAKEN].tolist()) if x >= 0]
