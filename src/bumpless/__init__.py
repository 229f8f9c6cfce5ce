"""Closed-loop process simulation and fault-tolerant plantwide control.

The names listed here are the public interface. They load on first use, so that commands start quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bumpless.controllers.loop import Loop as Loop

__version__ = "0.1.0"

_HOMES = {
    "controllers.custom": ("Controller",),
    "controllers.guards": ("Override", "RateLimit"),
    "controllers.loop": ("Loop",),
    "controllers.relations": ("Formula", "Ratio", "Selector"),
    "controllers.structure": ("Structure",),
    "model.builder": ("PlantBuilder",),
    "model.errors": ("BumplessError", "InputError", "SimulationError"),
    "model.plant": ("Defaults", "Plant"),
    "reconfig.diagnosis.entry": ("Diagnoser",),
    "reconfig.diagnosis.pca": ("PCA",),
    "reconfig.faults": ("Fault",),
    "reconfig.rules": ("Reconfigure",),
    "results.comparison": ("Comparison", "compare"),
    "results.plots": ("plot_runs",),
    "results.braatz": ("read_braatz",),
    "results.run": ("Run", "load_run"),
    "results.study": ("StudyResult",),
    "results.study_file": ("load_study_result",),
    "results.study": ("StudyResult",),
    "results.study_file": ("load_study_result",),
    "scenarios.catalogue": ("add_plant", "load_plant"),
    "scenarios.changes": ("Disturbance", "Manual", "SetPoint"),
    "scenarios.dataset": ("make_dataset", "write_dataset"),
    "scenarios.commissioning.campaign": ("Campaign", "load_campaign"),
    "scenarios.commissioning.hardening": ("harden",),
    "scenarios.commissioning.records": ("load_plan", "load_validation"),
    "scenarios.commissioning.tuning": ("tune_by_simulation",),
    "scenarios.commissioning.validation": ("validate",),
    "scenarios.files": ("load_scenario",),
    "scenarios.report": ("write_report",),
    "scenarios.papers": ("reproduce",),
    "scenarios.scenario": ("Scenario",),
    "scenarios.simulate": ("simulate",),
    "scenarios.stepping": ("Stepper",),
    "scenarios.study.boundary": ("find_boundary",),
    "scenarios.study.definition": ("Study", "load_study"),
    "scenarios.study.running": ("replay", "run_study"),
    "scenarios.study.boundary": ("find_boundary",),
    "scenarios.study.definition": ("Study", "load_study"),
    "scenarios.study.running": ("replay", "run_study"),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name == "design":
        return importlib.import_module("bumpless.design")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'bumpless' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bumpless.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "design"]
