"""Users' detectors: functions, and the names that stand for them in files and studies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bumpless.model.errors import InputError, choose
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.reconfig.diagnosis.detector import Finding

ENTRY_POINT_GROUP = "bumpless.detectors"
Function = Callable[[NDArray[np.float64]], Any]
_NAMED: dict[str, Function] = {}
"""Files hold no code, so a name finds a function only if this process has seen it, or it is installed."""


def name_of(detector: str | Function) -> str:
    """A name for which `function_of` gives this very function."""
    if isinstance(detector, str):
        return detector
    name = stem = getattr(detector, "__name__", type(detector).__name__)
    count = 1
    while _NAMED.setdefault(name, detector) is not detector:
        count += 1
        name = f"{stem} #{count}"
    return name


def function_of(name: str) -> Function:
    if name not in _NAMED:
        from importlib.metadata import entry_points

        points = {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
        try:
            _NAMED[name] = points[choose("detector", name, points)].load()
        except InputError as error:
            raise InputError(
                f"{error}. Pass the function itself from Python, or install it as an entry point of the "
                f'group "{ENTRY_POINT_GROUP}"'
            ) from None
    return _NAMED[name]


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnFunction:
    """A user's detector."""

    name: str
    window: int
    targets: tuple[str, ...]
    lost: bool

    def finding(self, samples: NDArray[np.float64], plant: Plant) -> Finding | None:
        answer = function_of(self.name)(samples)
        if answer is None or isinstance(answer, bool | np.bool_):
            return Finding("", f"{self.name} gives an alarm", anomaly=True) if answer else None
        if not isinstance(answer, str):
            raise InputError(
                f"the detector {self.name} returned {answer!r:.60}; return a part's name, True, False or None"
            )
        part = plant.find(answer, Input, Output).tag
        if part not in self.targets:
            raise InputError(f"the detector {self.name} blames {part}; add that to its targets")
        return Finding(part, f"{self.name} blames {part}", lost=self.lost)
