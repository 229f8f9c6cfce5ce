"""Control structure design: gain matrices in; analyses, ranked structures and tunings out.

The names listed here are the public interface. They load on first use.
"""

from __future__ import annotations

import importlib
from typing import Any

_HOMES = {
    "analysis": ("Analysis", "analyze"),
    "candidates": ("Candidate", "Ranking"),
    "decoupling": ("decouple",),
    "exact_gains": ("plant_gains",),
    "gains": ("Gains", "load_gains"),
    "hankel": ("HankelPairing", "hankel_pairing"),
    "integrity": ("dic_verdict",),
    "interaction": (
        "block_relative_gain",
        "condition_number",
        "iterative_rga",
        "min_singular_value",
        "mu_interaction",
        "niederlinski",
        "normalised_rga",
        "principal_niederlinski",
        "rga",
        "rga_number",
    ),
    "linear": ("LinearModel", "linearise"),
    "linear_plants": ("Transfer", "from_control", "transfer_plant"),
    "pairing": ("Pairing", "best_pairings"),
    "procedures": ("nominal_structures", "reconfigured_structures", "select_redundancies"),
    "search": ("search_structures",),
    "tolerance": (
        "actuator_failure_tolerance",
        "complete_integral_controllability",
        "sensor_failure_tolerance",
        "sensor_to_take_off",
        "tolerant_pairings",
    ),
    "tuning": ("tune",),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'bumpless.design' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bumpless.design.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
