"""Control structure design: gain matrices in; analyses, ranked structures and tunings out.

The names listed here are the public interface. They load on first use.
"""

from __future__ import annotations

import importlib
from typing import Any

_HOMES = {
    "gains": ("Gains", "load_gains"),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'bumpless.design' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bumpless.design.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
