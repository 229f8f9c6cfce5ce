"""Tests of one reading or residual: frozen, out of range, or shifted."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from bumpless.engine.compiler.kernel import Lane
from bumpless.reconfig.diagnosis.detector import Channel, Detector, Finding, Wires


@dataclass(frozen=True)
class FrozenDetector(Detector):
    """A live sensor's noise never lets it repeat a reading exactly."""

    def test(self, wires: Wires) -> ca.SX:
        [reading] = wires.values()
        unchanged = wires.let("unchanged", reading == wires["reading"])
        wires.let("reading", reading)
        return unchanged

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        reading = lane[self.name("reading", channel)]
        return Finding(channel.target, f"{channel.target} is frozen at {reading:.5g}", lost=True)


@dataclass(frozen=True)
class RangeDetector(Detector):
    """A dead transmitter reads what the process cannot reach."""

    def test(self, wires: Wires) -> ca.SX:
        reading = wires.let("reading", wires.values()[0])
        return ca.logic_or(reading < wires["low"], reading > wires["high"])

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        reading = lane[self.name("reading", channel)]
        return Finding(channel.target, f"{channel.target} is out of range at {reading:.5g}", lost=True)


@dataclass(frozen=True)
class CusumDetector(Detector):
    """Page's two-sided test: S ← max(0, S ± deviation − allowance), with an alarm above the threshold."""

    lost: bool

    memory = ("rise", "fall")

    def test(self, wires: Wires) -> ca.SX:
        deviation = wires.let("deviation", wires.values()[0] - wires["centre"])
        rise = wires.let("rise", ca.fmax(wires["rise"] + deviation - wires["allowance"], 0))
        fall = wires.let("fall", ca.fmax(wires["fall"] - deviation - wires["allowance"], 0))
        return ca.logic_not(ca.fmax(rise, fall) <= wires["threshold"])  # a residual of NaN is evidence too

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        rose = lane[self.name("rise", channel)] > lane[self.name("fall", channel)]
        text = f"{channel.formulas[0]} has {'risen' if rose else 'fallen'}"
        if not channel.target:
            return Finding("", text, anomaly=True)
        return Finding(channel.target, f"{channel.target} is suspect: {text}", lost=self.lost)
