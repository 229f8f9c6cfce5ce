"""Work that the `bumpless` program can save because it owns its process, as a library could not."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

_FEW_RUNS = ("run", "compare", "replay", "list", "show")
_OBJECTS_BETWEEN_COLLECTIONS = 500_000  # several times what the imports make
_LARGE = ("bumpless", "casadi", "llvmlite", "numpy", "pydantic", "pydantic_core", "typer")


def economise(command: Sequence[str]) -> None:
    """Before the libraries are imported. `command` holds the first word of the command line, if any."""
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # it would search every installed package
    # Imports and compilation make many objects and little garbage. That of many runs may hold trajectories.
    if set(command) <= set(_FEW_RUNS):
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(_skip_freeing)


def _skip_freeing() -> None:
    """Python would free every function and class one by one. What a user's modules hold is still freed."""
    modules = [module for name, module in sys.modules.copy().items() if name.partition(".")[0] in _LARGE]
    held: list[object] = [vars(module).copy() for module in modules if module]
    held.append(held)  # a cycle, which only the collector could free
    gc.freeze()
