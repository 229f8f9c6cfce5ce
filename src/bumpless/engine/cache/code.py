"""Digests of Bumpless's own code: as it is on disk, and as it is in this process.

The two differ if a script has replaced a function or a constant, or if a file has changed since its import.
"""

import hashlib
import marshal
import os
import sys
from collections.abc import Iterable
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

PLAIN = frozenset({type(None), type(...), bool, int, float, complex, str, bytes})
"""The types whose `repr` says everything."""
_OWN = __name__.partition(".")[0] + "."
_LIBRARIES = {"casadi", "llvmlite", "numpy", "pydantic", "pydantic_core", "scipy", *sys.stdlib_module_names}
_LIBRARIES.remove("unittest")  # its mocks
_ANNOTATIONS = {"typing", "typing_extensions", "types", "collections.abc"}
_REGISTRIES = {"_CHECKED", "_KEYED", "_NAMED", "_TRACED", "_kinds_read", "_temporary"}
"""The modules' tables that fill as a process goes on. One that is missing here only costs hits."""
_WRAPPERS: Any = (classmethod, staticmethod, MethodType, type(cache(len)))


class UnknownError(Exception):
    """Something may affect the result in ways that cannot be seen from here."""


def hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def is_own(module: str) -> bool:
    return module.startswith(_OWN)


@cache
def source_digest() -> str:
    """Of every module's file, so it covers those that are imported late too."""
    digest = hashlib.sha256(Path(__file__).read_bytes())  # an OSError if the sources are not files
    for place, folders, names in os.walk(Path(__file__).parents[2]):
        folders[:] = sorted(name for name in folders if name != "__pycache__")
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(f"{place}/{name}", "rb", buffering=0) as file:  # noqa: PTH123  (twice as quick)
                digest.update(hashlib.sha256(file.read()).digest() + os.fsencode(name))
    return digest.hexdigest()


def loaded_digest(modules: Iterable[str]) -> str:
    """Of the functions, classes and constants of these modules, and of all that they import from Bumpless."""
    code, found = _Code(modules), dict[str, object]()
    while pending := code.modules - found.keys():
        found |= {name: code.namespace(sys.modules[name], name) for name in pending}
    # Only hashed, never loaded. Later versions of marshal's format depend on reference counts.
    return hashlib.sha256(marshal.dumps(sorted(found.items()), 2)).hexdigest()


class _Code:
    """Describes what a module holds as plain values within lists and tuples."""

    def __init__(self, modules: Iterable[str]) -> None:
        self.modules = set(modules)
        """It adds those that it meets."""

    def namespace(self, owner: ModuleType | type, module: str) -> object:
        described: list[object] = []
        for name, value in vars(owner).copy().items():
            if (name[:2] == "__" and type(value) is not FunctionType) or name in _REGISTRIES:
                continue  # the first are Python's and pydantic's own bookkeeping
            described += (name, self._describe(value))
            if isinstance(value, type) and value.__module__ == module and not isinstance(owner, type):
                described += (self._describe(value.__bases__), self.namespace(value, module))
        return described

    def _describe(self, value: Any) -> object:
        kind = type(value)
        if kind is FunctionType:
            return self._function(value)
        if kind in PLAIN:
            return value
        if isinstance(value, type):
            return self._met(value.__module__), value.__qualname__
        if isinstance(value, tuple | list):
            return [*map(self._describe, value)]
        if kind is ModuleType:
            return self._met(value.__name__) if is_own(value.__name__) else value.__name__
        if kind is property:
            return self._describe(value.fget)
        if kind.__module__ in _ANNOTATIONS:
            return None
        if isinstance(value, set | frozenset):
            return sorted(repr(self._describe(each)) for each in value)
        if isinstance(value, dict):
            return [*map(self._describe, value), *map(self._describe, value.values())]
        if kind is cached_property:
            return self._describe(value.func)
        if kind is partial:
            return self._describe((value.func, value.args, value.keywords))
        if kind in _WRAPPERS:
            return self._describe(value.__func__ if kind is MethodType else value.__wrapped__)
        if isinstance(value, np.ndarray | np.generic):
            return repr(value.tolist())
        if kind in (range, slice):
            return repr(value)
        if callable(value):
            return self._met(kind.__module__), str(getattr(value, "__name__", ""))
        held = getattr(value, "__dict__", None) if is_own(kind.__module__) else None
        return self._describe(kind), self._describe(held)  # the source speaks for a library's object

    def _function(self, function: FunctionType) -> object:
        module = function.__globals__.get("__name__", "")
        code = _instructions(function.__code__) if is_own(module) else function.__qualname__
        further = (function.__defaults__, function.__kwdefaults__, getattr(function, "__wrapped__", None))
        place = None if module.startswith("namedtuple_") else self._met(module)
        return place, code, any(further) and self._describe(further if is_own(module) else further[2])

    def _met(self, module: str) -> str:
        if is_own(module):
            self.modules.add(module)
        elif module.partition(".")[0] not in _LIBRARIES:
            raise UnknownError(module)
        return module


def _instructions(code: CodeType) -> object:
    constants = [
        _instructions(x) if type(x) is CodeType else repr(x) if type(x) is slice else x
        for x in code.co_consts
    ]
    return code.co_code, code.co_names, constants
