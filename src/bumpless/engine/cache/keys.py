"""A key that stands for a value to the last bit, and for the code that is going to work on it.

A key that left something out would give a wrong answer in silence. So nothing is picked by hand: every field
of every part counts, and a value that holds anything unknown, such as a user's own class, has no key at all.
"""

import dataclasses
import os
import sys
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path, PurePath
from types import MappingProxyType
from typing import Any

import casadi as ca
import numpy as np
import pydantic

from bumpless.engine.cache.code import PLAIN, UnknownError, hashed, is_own, loaded_digest, source_digest

_KEYED: dict[int, tuple[object, str]] = {}
"""By identity, frozen values and the keys of all that made them."""


def note_key(value: object, key: str) -> None:
    """From now on this key stands for that very object, which saves going through all of its parts."""
    _KEYED[id(value)] = value, key


def key_of(value: object, module: str) -> str | None:
    """For a value, and for a module of Bumpless with all that it imports. None if that is not certain."""
    try:
        values = _Values()
        parts = [values.text(value), values.equations(), loaded_digest({module, *values.modules})]
        return hashed(repr([*parts, source_digest(), _libraries()]))
    except (UnknownError, OSError, ValueError, RuntimeError):  # the last is CasADi's, or a recursion's
        return None


class _Values:
    """Writes values as texts that differ whenever the values do."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        """Those of the classes that it has met."""
        self._expressions: list[ca.SX] = []

    def text(self, value: Any) -> str:
        kind = type(value)
        if kind in PLAIN:
            return repr(value)
        if kind in (tuple, list):
            return f"{kind.__name__}({','.join(map(self.text, value))})"
        if kind in (set, frozenset):
            return f"set({','.join(sorted(map(self.text, value)))})"
        if kind in (dict, MappingProxyType):
            return f"dict({','.join(map(self.text, value.items()))})"
        if kind is ca.SX:
            self._expressions.append(value)
            return f"SX({len(self._expressions)},{value.shape})"
        if kind in (ca.DM, ca.Function):
            return f"{kind.__name__}({value.serialize()})"
        if isinstance(value, PurePath | range):
            return repr(value)
        if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
            return f"array({value.dtype},{value.shape},{value.tobytes().hex()})"
        if (
            is_own(kind.__module__)
            and getattr(sys.modules.get(kind.__module__), kind.__qualname__, 0) is kind
        ):
            self.modules.add(kind.__module__)
            content = _KEYED[id(value)][1] if id(value) in _KEYED else self.text(_content(value))
            return f"{kind.__module__}.{kind.__qualname__}({content})"
        raise UnknownError

    def equations(self) -> str:
        """All the expressions that it has met, as one graph, since it matters which symbols they share."""
        column = ca.veccat(ca.SX(0, 1), *self._expressions)
        symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(column))
        return hashed(ca.Function("key", [symbols], [column]).serialize())


def _content(value: Any) -> object:
    """All that an instance of one of Bumpless's classes holds, short of what it only remembers."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, tuple):
        return tuple(value)
    if isinstance(value, pydantic.BaseModel):  # which keys were stated shows in its repr
        further: object = (value.model_fields_set, value.__pydantic_private__)
    elif dataclasses.is_dataclass(value):
        further = [getattr(value, name) for name in getattr(value, "__slots__", ())]
    else:
        raise UnknownError
    kind: type = type(value)
    remembered = _remembered(kind)
    return {name: x for name, x in getattr(value, "__dict__", {}).items() if name not in remembered}, further


@cache
def _remembered(kind: type) -> set[str]:
    """The attributes that follow from the others."""
    attributes = (each for base in kind.__mro__ for each in vars(base).items())
    names = {name for name, attribute in attributes if isinstance(attribute, cached_property)}
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return names | {field.name for field in fields if not field.init}


def _libraries() -> tuple[object, ...]:
    c_library = None  # constants are folded with its exp and log
    with suppress(AttributeError, ValueError, OSError):
        c_library = os.confstr("CS_GNU_LIBC_VERSION")
    casadi = ca.__version__, ca.GlobalOptions.getSimplificationOnTheFly()
    # SciPy is slow to import, and its version is in a file.
    scipy = Path(getattr(find_spec("scipy"), "origin", "")).with_name("version.py").read_bytes()
    return scipy, sys.version, sys.platform, c_library, casadi, np.__version__, pydantic.VERSION
