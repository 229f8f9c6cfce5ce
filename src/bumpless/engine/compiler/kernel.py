"""Compiles a program to machine code, and holds the memory of the runs that it steps."""

from __future__ import annotations

import ctypes
import hashlib
import math
import os
import re
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from bumpless.engine.cache import store
from bumpless.engine.compiler.emit import emit
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable
from bumpless.model.errors import InputError

_RECORD_BUFFER_BYTES = 2**20  # small enough to stay in the cache
ONE_AT_A_TIME = threading.RLock()
"""Held by a thread that prepares, compiles or starts a run, since CasADi's symbols are not thread-safe."""
_COMPILING = threading.Lock()
# The JIT may place code and constants over 2 GB apart, which the small code model cannot span.
_OPTIONS = {"opt": 2, "codemodel": "jitdefault", "reloc": "default", "jit": True}


@contextmanager
def letting_others_work() -> Iterator[None]:
    """Let go of `ONE_AT_A_TIME`, if this thread holds it, for work that touches no symbol."""
    depth = 0
    with suppress(RuntimeError):
        while True:
            ONE_AT_A_TIME.release()
            depth += 1
    try:
        yield
    finally:
        for _ in range(depth):
            ONE_AT_A_TIME.acquire()


@dataclass(frozen=True)
class Processor:
    """What the machine code may use."""

    name: str
    features: str
    fused_multiply_add: bool
    lanes: int
    """How many runs to step side by side."""


def processor() -> Processor:
    """This machine's, or the lesser one that BUMPLESS_CPU names."""
    host, named = _host(), os.environ.get("BUMPLESS_CPU", "").strip().lower()
    if named == "generic":
        return Processor("generic", "", fused_multiply_add=False, lanes=2)
    if named == "avx2" and "+avx2" in host.features.split(","):
        features = re.sub(r"\+(?=avx512|avx10|evex|amx)", "-", host.features)
        return replace(host, features=features, lanes=4)
    if named:
        raise InputError(
            f'BUMPLESS_CPU is "{named}"; make it "generic", or "avx2" on a processor with AVX2, or unset it'
        )
    return host


@cache
def _host() -> Processor:
    features = llvm.get_host_cpu_features()
    arm = llvm.get_process_triple().startswith(("aarch64", "arm64"))
    lanes = 8 if features.get("avx512f") else 4
    return Processor(llvm.get_host_cpu_name(), features.flatten(), arm or features.get("fma", False), lanes)


class ObjectCode(NamedTuple):
    """A compiled module, and its key in the cache."""

    key: str
    code: bytes


def toolchain(target: Processor) -> tuple[object, ...]:
    """All that object code depends on besides its IR."""
    return llvmlite.__version__, llvm.llvm_version_info, llvm.get_process_triple(), target, _OPTIONS


def object_code(ir: str, target: Processor) -> ObjectCode:
    """Compile a module of LLVM IR, unless the cache has it."""
    key = hashlib.sha256(f"{toolchain(target)}\n{ir}".encode()).hexdigest()
    code = store.read(key)
    if code is None:
        with _COMPILING:
            machine, module = _target_machine(target), llvm.parse_assembly(ir)
            module.data_layout = str(machine.target_data)
            code = machine.emit_object(module)
        store.write(key, code)
    return ObjectCode(key, code)


def objects_of(program: Program, lanes: int, target: Processor) -> list[ObjectCode]:
    """A program's modules, compiled. One defines `advance`, and they may call each other."""
    with ONE_AT_A_TIME:
        own, *routines = emit(program, lanes, fused_multiply_add=target.fused_multiply_add)
    with letting_others_work():
        return [object_code(own, target), *(_routine_code(ir, target) for ir in routines)]


_routine_code = lru_cache(maxsize=32)(object_code)  # a large plant's serve all of its layouts


def _target_machine(target: Processor) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    architecture = llvm.Target.from_triple(llvm.get_process_triple())
    return architecture.create_target_machine(cpu=target.name, features=target.features, **_OPTIONS)


class Linked:
    """Object code in memory, where it stays for as long as this does."""

    def __init__(self, objects: Sequence[ObjectCode], target: Processor) -> None:
        with _COMPILING:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(target))
            for each in objects:
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(each.code))
            self._engine.finalize_object()

    def function(self, name: str) -> Callable[..., int]:
        """Give it its arguments as ctypes' objects, which need no converting."""
        with _COMPILING:
            return ctypes.CFUNCTYPE(ctypes.c_int64)(self._engine.get_function_address(name))


class Kernel:
    """A program as machine code for a number of lanes. It holds no run's state, and can be shared."""

    def __init__(
        self,
        program: Program,
        lanes: int = 1,
        target: Processor | None = None,
        *,
        objects: Sequence[ObjectCode] = (),
        fuller: Callable[[], Kernel] | None = None,
    ) -> None:
        """`objects` are its `objects_of`, if they are at hand. `fuller` is a quicker way to that kernel."""
        target = target or processor()
        self.program, self.lanes, self.target = program, lanes, target
        self.fuller: Kernel | None = None
        """The kernel with the part that the program has left out, once some run has needed it."""
        self._make_fuller, self._fuller_lock = fuller, threading.Lock()
        self._linked = Linked(objects or objects_of(program, lanes, target), target)
        self.advance = self._linked.function("advance")
        self.room = self._linked.function("room")()
        """The slots that it needs for values that do not outlast a step."""

    def compile_fuller(self) -> Kernel:
        with letting_others_work(), self._fuller_lock, ONE_AT_A_TIME:
            if self.fuller is None:
                deferred, make = self.program.deferred, self._make_fuller
                assert deferred is not None
                fuller = make() if make else Kernel(deferred.program(), self.lanes, self.target)
                assert fuller.program.slots == self.program.slots, "both must work on the same memory"
                self.fuller = fuller
            return self.fuller


class Machine:
    """A kernel with memory for its lanes. It can be given `aligned` arrays to use."""

    def __init__(
        self,
        kernel: Kernel,
        memory: NDArray[np.float64] | None = None,
        records: NDArray[np.float64] | None = None,
    ) -> None:
        program = kernel.program
        self.memory = aligned(len(program.initial), kernel.lanes) if memory is None else memory
        self._initial = np.array(program.initial, dtype=np.float64)
        self.memory[:] = self._initial[:, None]
        self.lanes = [Lane(self.memory[:, lane], program) for lane in range(kernel.lanes)]
        width = len(program.columns) + 1
        rows = max(1, _RECORD_BUFFER_BYTES // (8 * width * kernel.lanes))
        self._records = aligned(rows, width, kernel.lanes) if records is None else records
        self._counters = np.array([0, 0, len(self._records)], dtype=np.int64)
        self._counts: Any = self._counters.data  # for single numbers, several times as quick as the array
        self._bytes = self.memory.data.cast("B")
        self._use(kernel.fuller or kernel)

    def _use(self, kernel: Kernel) -> None:
        self.kernel, self._room = kernel, aligned(kernel.room + 1, kernel.lanes)
        self._deferred, self._steps = kernel.program.deferred, ctypes.c_int64()
        self.arrays = self.memory, self._records, self._counters, self._room
        """Those that the kernel is called with."""
        self._run = partial(
            kernel.advance, *(ctypes.c_void_p(x.ctypes.data) for x in self.arrays), self._steps
        )

    @property
    def tick(self) -> int:
        """The steps taken so far. It is part of the state, since it places the rings."""
        return self._counts[0]

    @tick.setter
    def tick(self, tick: int) -> None:
        self._counts[0] = tick

    @property
    def rows(self) -> int:
        """How many rows the last `advance` recorded, for any lanes."""
        return self._counts[1]

    def reset(self, lane: int) -> None:
        """Give a lane the program's initial values."""
        self.memory[:, lane] = self._initial

    def saved(self, lane: int) -> bytes:
        """All that decides a lane's further steps, in a form that does not depend on `tick`."""
        return self.lanes[lane].turned(-self.tick).tobytes()

    def restore(self, lane: int, saved: bytes) -> None:
        """Give a lane what was `saved` of any lane, at any time, by any machine for this program."""
        self.memory[:, lane] = np.frombuffer(saved)
        if self.kernel.program.rings:
            self.memory[:, lane] = self.lanes[lane].turned(self.tick)

    def become(self, other: Machine) -> None:
        """Take the whole state of another machine for this kernel."""
        self._bytes[:], self._counts[0] = other._bytes, other._counts[0]

    def shadow(self, busy: Collection[int]) -> None:
        """Make every other lane a copy of a busy one, so that it can neither halt nor stray."""
        leader = self.memory[:, next(iter(busy))]
        for lane in range(self.kernel.lanes):
            if lane not in busy:
                self.memory[:, lane] = leader

    def advance(self, steps: int) -> int:
        """Take at least one and at most `steps` steps, and return how many."""
        self._counts[1], self._steps.value = 0, steps
        if self._deferred is None:
            return self._run()
        memory, tick = self.memory.copy(), self.tick
        taken = self._run()
        if not any(self.memory[self._deferred.slot].tolist()):
            return taken
        self.memory[:], self.tick = memory, tick
        self._use(self.kernel.compile_fuller())
        return self.advance(steps)

    def recorded(self, lane: int) -> NDArray[np.float64]:
        """The rows that the last `advance` recorded for a lane. The next may overwrite them."""
        rows = self._records[: self.rows, :, lane]
        return rows[:, 1:] if rows[:, 0].all() else rows[rows[:, 0] != 0, 1:]


class Lane:
    """One run's variables. One that the program does not have is a KeyError."""

    def __init__(self, values: NDArray[np.float64], program: Program) -> None:
        self.slots, self._rings = program.slots, program.rings
        self.move_to(values)

    def move_to(self, values: NDArray[np.float64]) -> None:
        """From now on the run's variables are these. Nothing is copied."""
        self.values = values
        self._numbers: Any = values.data  # for single numbers, several times as quick as the array

    def __deepcopy__(self, _: object) -> Lane:
        """The memory is the machine's, so a copy of what holds a lane holds the same one."""
        return self

    def __getitem__(self, variable: Variable) -> float:
        return self._numbers[self.slots[variable]]

    def __setitem__(self, variable: Variable, value: float) -> None:
        self._numbers[self.slots[variable]] = value

    def __contains__(self, variable: Variable) -> bool:
        return variable in self.slots

    def update(self, values: Mapping[Variable, float]) -> None:
        numbers, slots = self._numbers, self.slots
        for variable, value in values.items():
            numbers[slots[variable]] = value

    def fill_rings(self) -> None:
        """Give each delayed variable a past in which it always had its present value."""
        for source, ring in self._rings:
            self.values[ring] = self.values[source]

    def turned(self, steps: int) -> NDArray[np.float64]:
        """A copy of the values, with the rings placed as for a tick so many steps later."""
        values = self.values.copy()
        for _, ring in self._rings:
            values[ring] = np.roll(values[ring], steps)
        return values


def aligned(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)
