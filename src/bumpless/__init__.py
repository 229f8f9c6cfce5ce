"""Closed-loop process simulation and fault-tolerant plantwide control.

`__init__.pyi` lists the public names. They load on first use, so that commands start quickly.
"""

import sys

import lazy_loader

from bumpless import moved

__version__ = "0.2.0"
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, moved.MovedModules())  # first, or the __pycache__ of an old folder would answer


def __getattr__(name: str) -> object:
    from bumpless.model.interrupts import postponing_ctrl_c

    with postponing_ctrl_c():  # CasADi's import swallows a KeyboardInterrupt
        return _load(name)
