"""The Python side of one run's compiled detectors."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bumpless.controllers import formulas
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variable
from bumpless.model.plant import Plant
from bumpless.reconfig.diagnosis.detector import Channel, Detector, Finding
from bumpless.reconfig.diagnosis.functions import OwnFunction
from bumpless.reconfig.diagnosis.ideal import Announcement, IdealDiagnoser, rightly
from bumpless.reconfig.diagnosis.trained import Sampler
from bumpless.reconfig.fault_kinds import PreparedFault, SensorLoss


@dataclass(frozen=True, eq=False)
class PreparedDetector:
    """A detector and its settings."""

    detector: Detector
    settings: Mapping[Variable, float]
    may_lose: frozenset[str] = frozenset()
    """The sensors that it can declare lost."""
    own: OwnFunction | None = None


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """All that tells a supervisor of faults. It holds for any seed and any faults."""

    delay: int
    """In periods, for the perfect diagnosis of a run that has no diagnoser."""
    ideal: Sequence[IdealDiagnoser]
    detectors: Sequence[PreparedDetector]

    @property
    def is_perfect(self) -> bool:
        return not self.ideal and not self.detectors

    def announcements(
        self, faults: Sequence[PreparedFault], stream: str, last_sample: int
    ) -> list[Announcement]:
        """What is announced without looking at a signal. `stream` decides the chance in it."""
        if self.is_perfect:
            return [rightly(fault, self.delay) for fault in faults]
        by_diagnoser = (each.announcements(faults, stream, last_sample) for each in self.ideal)
        return [announcement for announcements in by_diagnoser for announcement in announcements]

    def may_lose(self, faults: Sequence[PreparedFault]) -> set[str]:
        """The sensors that may be declared lost, rightly or not."""
        lost = {fault.target for fault in faults if fault.kind == SensorLoss.name}
        blamed = [each.confusable(sensor) for each in self.ideal if each.wrong for sensor in lost]
        return lost.union(*blamed, *(prepared.may_lose for prepared in self.detectors))


class Watch:
    """Starts the detectors in a lane, and turns their alarms into findings."""

    def __init__(self, lane: Lane, plant: Plant, detectors: Sequence[PreparedDetector]) -> None:
        self._lane, self._plant, self._detectors = lane, plant, detectors
        self._windows: dict[int, deque[NDArray[np.float64]]] = {}
        self._answers: dict[int, Finding | None] = {}
        for prepared in detectors:
            lane.update(prepared.settings)
            if prepared.own:
                self._windows[prepared.detector.number] = deque(maxlen=prepared.own.window)

    def findings(self, lost: Collection[str]) -> Iterator[Finding]:
        """Those of the last instant. A test that blames one part is void if it reads another that is lost."""
        lane = self._lane
        for prepared in self._detectors:
            detector = prepared.detector
            if not lane[detector.variables.raised]:
                continue
            lane[detector.variables.raised] = 0.0
            for channel in detector.channels:
                void = channel.target and not (self._reads(channel) - {channel.target}).isdisjoint(lost)
                if lane[detector.of(channel).raised] and not void:
                    if prepared.own and isinstance(detector, Sampler):
                        finding = self._ask(prepared.own, detector)
                    else:
                        finding = detector.finding(lane, channel)
                    if finding:
                        yield finding

    def _ask(self, own: OwnFunction, sampler: Sampler) -> Finding | None:
        """An answer counts when it changes, so that a lasting alarm is one alarm."""
        window = self._windows[sampler.number]
        window.append(sampler.sample(self._lane))
        if len(window) < own.window:
            return None
        before = self._answers.get(sampler.number)
        answer = self._answers[sampler.number] = own.finding(np.array(window), self._plant)
        return None if answer == before else answer

    def restart(self, part: str) -> None:
        """Forget the evidence that involves a part, since it has been repaired."""
        for prepared in self._detectors:
            detector = prepared.detector
            for channel in detector.channels:
                if channel.target and part in {channel.target, *self._reads(channel)}:
                    own = detector.of(channel)
                    self._lane.update(dict.fromkeys(own.evidence(), 0.0))
                    self._lane[own.samples] = prepared.settings[own.samples]

    def _reads(self, channel: Channel) -> set[str]:
        names = [name for formula in channel.formulas for name in formulas.names_in(formula)]
        return {tag for name in names for tag in self._plant.sensors_behind.get(name, ())}
