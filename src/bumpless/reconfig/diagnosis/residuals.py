"""Tests of one reading or residual: frozen, out of range, or shifted."""

from dataclasses import dataclass

import casadi as ca

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variable, declare
from bumpless.reconfig.diagnosis.detector import Channel, ChannelMemory, Detector, Finding, Wires


class _ReadingMemory(ChannelMemory):
    reading, low, high = declare(keep=True), declare(), declare()


class _CusumMemory(ChannelMemory):
    centre, allowance, threshold = declare(), declare(), declare()
    rise, fall = declare(keep=True), declare(keep=True)

    def evidence(self) -> tuple[Variable, ...]:
        return self.count, self.rise, self.fall


@dataclass(frozen=True)
class FrozenDetector(Detector):
    """A live sensor's noise never lets it repeat a reading exactly."""

    Memory = _ReadingMemory

    def test(self, wires: Wires) -> ca.SX:
        [reading] = wires.values()
        unchanged = wires.program.let(reading == wires.own.reading)
        wires.own.reading = reading
        return unchanged

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        reading = lane[self.of(channel).reading]
        return Finding(channel.target, f"{channel.target} is frozen at {reading:.5g}", lost=True)


@dataclass(frozen=True)
class RangeDetector(Detector):
    """A dead transmitter reads what the process cannot reach."""

    Memory = _ReadingMemory

    def test(self, wires: Wires) -> ca.SX:
        own = wires.own
        own.reading = wires.values()[0]
        return ca.logic_or(own.reading < own.low, own.reading > own.high)

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        reading = lane[self.of(channel).reading]
        return Finding(channel.target, f"{channel.target} is out of range at {reading:.5g}", lost=True)


@dataclass(frozen=True)
class CusumDetector(Detector):
    """Page's two-sided test: S ← max(0, S ± deviation − allowance), with an alarm above the threshold."""

    lost: bool

    Memory = _CusumMemory

    def test(self, wires: Wires) -> ca.SX:
        own, deviation = wires.own, wires.program.let(wires.values()[0] - wires.own.centre)
        own.rise = ca.fmax(own.rise + deviation - own.allowance, 0)
        own.fall = ca.fmax(own.fall - deviation - own.allowance, 0)
        return ca.logic_not(ca.fmax(own.rise, own.fall) <= own.threshold)  # a residual of NaN is evidence too

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        rose = lane[self.of(channel).rise] > lane[self.of(channel).fall]
        text = f"{channel.formulas[0]} has {'risen' if rose else 'fallen'}"
        if not channel.target:
            return Finding("", text, anomaly=True)
        return Finding(channel.target, f"{channel.target} is suspect: {text}", lost=self.lost)
