"""Closed-loop process simulation and fault-tolerant plantwide control.

`__init__.pyi` lists the public names. They load on first use, so that commands start quickly.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
