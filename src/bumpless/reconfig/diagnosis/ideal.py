"""Diagnosis that reads no signal: perfect after a delay, or late, missed and wrong by chance."""

import random
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from bumpless.reconfig.diagnosis.detector import Finding
from bumpless.reconfig.fault_kinds import Effectiveness, PreparedFault, SensorLoss


@dataclass(frozen=True, eq=False)
class Announcement:
    """A finding that is announced at an instant, unless its `cause` has been repaired by then."""

    sample: int
    finding: Finding
    cause: PreparedFault | None


def rightly(fault: PreparedFault, delay: int) -> Announcement:
    share = fault.size if fault.kind == Effectiveness.name and fault.size is not None else 1.0
    lost = fault.kind == SensorLoss.name
    return Announcement(fault.start + delay, Finding(fault.target, fault.describe(), lost, share), fault)


@dataclass(frozen=True, kw_only=True)
class IdealDiagnoser:
    """Its times are in periods."""

    number: int
    targets: tuple[str, ...]
    """Empty for all."""
    delay: int
    spread: float
    missed: float
    wrong: float
    suspects: tuple[tuple[str, ...], ...]
    """Groups of parts. A fault is confused within its part's group, or else within the first."""
    sensors: Collection[str]
    false_alarm_every: float | None

    def announcements(
        self, faults: Sequence[PreparedFault], stream: str, last_sample: int
    ) -> Iterator[Announcement]:
        """Each fault draws the same numbers whatever the probabilities, so that cases can be compared."""
        for index, fault in enumerate(faults):
            if self.targets and fault.target not in self.targets:
                continue
            generator = random.Random(f"{stream} {self.number} fault {index}")
            fate, wait, pick = generator.random(), generator.expovariate(1.0), generator.random()
            delay = self.delay + round(self.spread * wait)
            if fate >= self.missed + self.wrong:
                yield rightly(fault, delay)
            elif fate >= self.missed and (others := self.confusable(fault.target)):
                part = others[int(pick * len(others))]
                lost = fault.kind == SensorLoss.name and part in self.sensors
                yield Announcement(fault.start + delay, Finding(part, f"{part} has failed", lost), fault)
        generator, sample = random.Random(f"{stream} {self.number} false alarms"), 0.0
        spared = list(self.suspects[0])
        while self.false_alarm_every and spared:  # a part stays blamed, so each can be blamed only once
            sample += self.false_alarm_every * generator.expovariate(1.0)
            if sample > last_sample:
                break
            part = spared.pop(int(generator.random() * len(spared)))
            yield Announcement(round(sample), Finding(part, f"{part} has failed"), None)

    def confusable(self, part: str) -> list[str]:
        group = next((group for group in self.suspects if part in group), self.suspects[0])
        return [other for other in group if other != part]
