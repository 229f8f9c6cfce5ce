"""Keeps a compiled program in the cache: the keys of its object code, and its outline as JSON.

The outline is the program without its statements, which is all that Python needs to drive the machine code.
"""

import json
import sys
import zlib
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from types import NoneType
from typing import Any

from bumpless.engine.cache import store
from bumpless.engine.cache.code import UnknownError
from bumpless.engine.compiler.emit import Emitted, emit_routine
from bumpless.engine.compiler.kernel import ONE_AT_A_TIME, ObjectCode
from bumpless.engine.compiler.lowering import Lowered, lower_routine
from bumpless.engine.compiler.program import Deferred, Program
from bumpless.engine.compiler.statements import Routine
from bumpless.engine.compiler.variables import Variable
from bumpless.model.errors import SimulationError


def save(key: str, program: Program, objects: Sequence[ObjectCode]) -> None:
    """Nothing is kept if an owner of variables is more than texts, numbers, variables and tuples."""
    with suppress(UnknownError):
        entry = {"objects": [each.key for each in objects], "outline": _outline(program)}
        _write(key, entry)


def load(key: str, compose: Callable[[], Program]) -> tuple[Program, list[ObjectCode]] | None:
    """What was saved, if all of it is still there. `compose` gives the whole program, should it be needed."""
    if (entry := _read(key)) is None:
        return None
    objects = [ObjectCode(each, code) for each in entry["objects"] if (code := store.read(each))]
    if len(objects) < len(entry["objects"]):
        return None
    try:
        return _Outlined(entry["outline"], compose), objects
    except KeyError:  # a group of variables that only composing imports or makes
        return None


def save_routines(
    key: str, program: Program, routines: Sequence[Routine], lanes: int, *, fused_multiply_add: bool
) -> None:
    """Routines of one program, as IR."""
    lowered = [lower_routine(each, program, fused_multiply_add=fused_multiply_add) for each in routines]
    with suppress(UnknownError):
        texts = [(sorted(each.reads), sorted(each.writes), emit_routine(each, lanes)) for each in lowered]
        entry = {"routines": texts, "outline": _outline(program)}
        _write(key, entry)


def load_routines(
    key: str, program: Program, lanes: int, *, fused_multiply_add: bool
) -> list[Routine] | None:
    """What was saved, which serves only these lanes. `program` is completed with their variables."""
    if (entry := _read(key)) is None:
        return None
    routines = []
    try:
        program.complete(_Outlined(entry["outline"], Program))
    except KeyError:  # as in `load`
        return None
    for reads, writes, emitted in entry["routines"]:
        lowered = Lowered(None, [], set(reads), set(writes), set(), {lanes: Emitted(*emitted)})
        is_apart = bool(writes)  # an empty one needs no call
        routines.append(Routine(frozenset(), [], is_apart, {fused_multiply_add: lowered}))
    return routines


def _write(key: str, entry: object) -> None:
    store.write(key, zlib.compress(json.dumps(entry).encode(), level=1))


def _read(key: str) -> Any:
    content = store.read(key)
    return None if content is None else json.loads(zlib.decompress(content))


def _outline(program: Program) -> dict[str, Any]:
    groups: dict[type, int] = {}

    def plain(owner: Hashable) -> object:
        if type(owner) is Variable:  # a list that starts with a number; a tuple's starts with null
            return [groups.setdefault(owner.group, len(groups)), owner.name, plain(owner.owner)]
        if type(owner) is tuple:
            return [None, *map(plain, owner)]
        if type(owner) not in (str, int, bool, NoneType) and not isinstance(owner, float):
            raise UnknownError(owner)
        return owner

    return {
        "variables": [plain(variable) for variable in program.slots],
        "groups": [(group.__module__, group.__qualname__) for group in groups],
        "slots": list(program.slots.values()),
        "initial": list(map(float, program.initial)),
        "rings": [(source, ring.start, ring.stop) for source, ring in program.rings],
        "constants": [(slot, float(value)) for slot, value in program.constants.items()],
        "kept": sorted(program.kept),
        "columns": program.columns,
        "temporaries": program.temporary_count,
        "deferred": program.deferred and program.deferred.slot,
    }


class _Outlined(Program):
    """Stands for the program that `compose` gives, and calls that only when asked for more than it has."""

    def __init__(self, outline: dict[str, Any], compose: Callable[[], Program]) -> None:
        groups = [vars(sys.modules[module])[name] for module, name in outline["groups"]]

        def restored(plain: Any) -> Any:
            if type(plain) is not list:
                return plain
            if plain[0] is None:
                return tuple(map(restored, plain[1:]))
            return Variable(groups[plain[0]], plain[1], restored(plain[2]))

        self._compose = compose
        self.slots = dict(zip(map(restored, outline["variables"]), outline["slots"], strict=True))
        self.initial, self.columns = outline["initial"], tuple(outline["columns"])
        self.rings = [(source, slice(start, stop)) for source, start, stop in outline["rings"]]
        self.constants, self.kept = dict(outline["constants"]), set(outline["kept"])
        self.temporary_count, slot = outline["temporaries"], outline["deferred"]
        self.deferred = None if slot is None else Deferred(slot, lambda: self._whole.deferred.program())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_whole":
            raise AttributeError(name)
        return getattr(self._whole, name)

    @cached_property
    def _whole(self) -> Any:
        with ONE_AT_A_TIME:
            program = self._compose()
        if program.slots != self.slots:
            raise SimulationError('a cached kernel does not fit its run; do "bumpless cache --clear"')
        return program
