"""What must be compiled for a run. Everything else about it is a number in its lane's memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bumpless.controllers.configuration import Shape
from bumpless.model.plant import Plant
from bumpless.reconfig.diagnosis.detector import Detector


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Runs that agree in `basis` can share a kernel, built for the union of their layouts."""

    plant: Plant
    period: float
    integrator: str
    structures: frozenset[Shape]
    switches: bool
    """Whether any block enters or leaves after t = 0."""
    pausable: frozenset[str]
    """The outputs of the blocks that may go to manual."""
    faults: frozenset[tuple[str, str]]
    """(kind, target) pairs."""
    varied: frozenset[str]
    """The disturbances and parameters that leave their nominal values."""
    noise: bool
    mixed: bool = False
    """Whether random numbers may be a mix of several runs'."""
    series: frozenset[str] = frozenset()
    """The disturbances and targets that follow a time series."""
    detectors: frozenset[Detector] = frozenset()
    states: frozenset[str] = frozenset()
    """The states that can be recorded."""
    memory: frozenset[str] = frozenset()
    """The blocks' variables that are recorded too."""
    history: int = 0
    """The room for each delayed expression's past."""
    recorded: frozenset[str] | None = None
    """The signals whose trajectories are kept; None is all."""
    scored: frozenset[str] = frozenset()
    """The outputs and inputs whose metrics the kernel adds up as it goes."""

    @property
    def basis(self) -> tuple[Plant, float, str]:
        return self.plant, self.period, self.integrator

    def __or__(self, other: Layout) -> Layout:
        """A layout that serves both, and that records and scores what this one does."""
        joined = ("structures", "switches", "pausable", "faults", "varied", "noise", "mixed")
        further = ("detectors", "series", "states", "memory")
        both = {name: getattr(self, name) | getattr(other, name) for name in (*joined, *further)}
        return replace(self, history=max(self.history, other.history), **both)
