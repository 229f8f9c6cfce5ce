"""Keeps the import paths of earlier releases working."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "design.analysis": "design.structures.analysis",
    "design.candidates": "design.structures.candidates",
    "design.decoupling": "design.synthesis.decoupling",
    "design.exact_gains": "design.dynamics.exact_gains",
    "design.gains": "design.measures.gains",
    "design.hankel": "design.structures.hankel",
    "design.integrity": "design.measures.integrity",
    "design.interaction": "design.measures.interaction",
    "design.linear": "design.dynamics.linear",
    "design.linear_plants": "design.dynamics.linear_plants",
    "design.pairing": "design.structures.pairing",
    "design.procedures": "design.structures.procedures",
    "design.search": "design.structures.search",
    "design.tolerance": "design.measures.tolerance",
    "design.tuning": "design.synthesis.tuning",
    "results.dataset": "datasets",
    "results.dataset.braatz": "datasets.braatz",
    "results.study": "studies.results",
    "results.study.file": "studies.results.file",
    "results.study.result": "studies.results.result",
    "scenarios.commissioning": "commissioning",
    "scenarios.commissioning.campaign": "commissioning.campaign",
    "scenarios.commissioning.hardening": "commissioning.hardening.planning",
    "scenarios.commissioning.records": "commissioning.records",
    "scenarios.commissioning.tuning": "commissioning.tuning",
    "scenarios.commissioning.validation": "commissioning.validation",
    "scenarios.dataset": "datasets.building",
    "scenarios.papers": "papers.reproduction",
    "scenarios.report": "reports.writing",
    "scenarios.simulate": "simulation.simulate",
    "scenarios.stepping": "simulation.stepping",
    "scenarios.study": "studies",
    "scenarios.study.boundary": "studies.boundary",
    "scenarios.study.definition": "studies.definition",
    "scenarios.study.running": "studies.running",
}
"""By a module's path in an earlier release, the module that has its names today."""


class MovedModules:
    """A finder and loader for `sys.meta_path`. An old path gives a module with the new one's names."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != __package__ or old not in MOVED:
            return None
        return ModuleSpec(name, self, loader_state=MOVED[old], is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        today = importlib.import_module(f"{__package__}.{module.__spec__.loader_state}")
        public = [name for name in vars(today) if not name.startswith("_")]
        vars(module).update({name: getattr(today, name) for name in public}, __doc__=today.__doc__)
