"""Work that the `bumpless` program can save because it owns its process, as a library could not."""

import atexit
import dataclasses
import gc
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any

_FEW_RUNS = ("run", "compare", "replay", "list", "show")
_OBJECTS_BETWEEN_COLLECTIONS = 500_000  # several times what the imports make
_LARGE = ("bumpless", "casadi", "llvmlite", "numpy", "pydantic", "pydantic_core", "typer")
_METADATA = "importlib.metadata"


def economise(command: Sequence[str]) -> None:
    """Before the libraries are imported. `command` holds the first word of the command line, if any."""
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # it would search every installed package
    # Imports and compilation make many objects and little garbage. That of many runs may hold trajectories.
    if set(command) <= set(_FEW_RUNS):
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if "run" in command:
        _put_off_dataclass_methods()
        _put_off_metadata()
    atexit.register(_skip_freeing)


def _put_off_dataclass_methods() -> None:
    """Before Python 3.13 each method of a data class is compiled on its own, though few are ever called."""
    make = getattr(dataclasses, "_create_fn", None)
    if make is None:
        return

    def make_later(name: str, *source: Any, **context: Any) -> Callable[..., object]:
        made: list[Callable[..., object]] = []

        def method(*given: object, **named: object) -> object:
            if not made:
                made.append(make(name, *source, **context))
            return made[0](*given, **named)

        method.__name__ = name
        return method

    vars(dataclasses)["_create_fn"] = make_later


def _put_off_metadata() -> None:
    """Pydantic's plugin loader imports it, and with it `email` and `socket`, even when plugins are off."""
    importlib.import_module("pydantic.plugin")
    if _METADATA not in sys.modules:
        sys.modules[_METADATA] = _Later(_METADATA)
        try:
            with suppress(ImportError):  # another release may have no such module
                importlib.import_module("pydantic.plugin._loader")
        finally:
            del sys.modules[_METADATA]


class _Later(ModuleType):
    """Its functions import the real module once they are called."""

    def __getattr__(self, name: str) -> Callable[..., object]:
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *given, **named: getattr(importlib.import_module(self.__name__), name)(*given, **named)


def _skip_freeing() -> None:
    """Python would free every function and class one by one. What a user's modules hold is still freed."""
    modules = [module for name, module in sys.modules.copy().items() if name.partition(".")[0] in _LARGE]
    held: list[object] = [vars(module).copy() for module in modules if module]
    held.append(held)  # a cycle, which only the collector could free
    gc.freeze()
