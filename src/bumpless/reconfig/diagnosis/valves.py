"""Finds a valve that does not follow its command, from its flow or from a position transmitter."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca

from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variable, declare
from bumpless.engine.sensors import NOISE
from bumpless.model.library import library_part
from bumpless.model.operations import column
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.model.spec import Amount, Spec
from bumpless.reconfig.bypasses import line_opening
from bumpless.reconfig.diagnosis.detector import Channel, ChannelMemory, Detector, Finding, Wires


class _ValveMemory(ChannelMemory):
    opening_per_flow, noise, approach, smoothing, tolerance = (declare() for _ in range(5))
    expected, mismatch, sum_shown, sum_expected = declare(), declare(), declare(keep=True), declare(keep=True)
    bypassed = declare()
    """What healthy bypasses add to the opening that the flow shows."""
    recent_count, recent_shown, recent_expected = (declare(keep=True) for _ in range(3))
    """Sums since the last finding."""
    is_found, is_stuck, earlier_shown, earlier_expected = (declare(keep=True) for _ in range(4))
    """What was concluded last, and the means that it was concluded from."""

    def evidence(self) -> tuple[Variable, ...]:
        return self.count, self.mismatch, self.is_found, self.is_stuck


@dataclass(frozen=True)
class ValveDetector(Detector):
    """Smooths the opening that is shown less the one that a healthy valve would have.

    A channel with no formula reads a position transmitter.
    """

    Memory = _ValveMemory

    def test(self, wires: Wires) -> ca.SX:
        own, shown = wires.own, wires.program.let(self._opening(wires))
        own.mismatch += own.smoothing * (shown - own.expected - own.mismatch)
        own.sum_shown = ca.if_else(own.count > 0, own.sum_shown, 0) + shown
        own.sum_expected = ca.if_else(own.count > 0, own.sum_expected, 0) + own.expected
        own.recent_count += 1
        own.recent_shown += shown
        own.recent_expected += own.expected
        return ca.fabs(own.mismatch) > own.tolerance

    @staticmethod
    def _opening(wires: Wires) -> ca.SX:
        if wires.channel.formulas:
            shown = wires.own.opening_per_flow * wires.values()[0]
            return shown - wires.own.bypassed if _bypasses(wires) else shown
        program, valve = wires.program, wires.plant.find(wires.channel.target, Input)
        error = program.draw("normal", f"{valve.tag} position noise", program[SAMPLE])
        position = wires.plant.signals[valve.position or valve.tag].symbol
        return position + wires.own.noise * program[NOISE] * error

    def follow(self, wires: Wires) -> None:
        valve, expected = wires.plant.find(wires.channel.target, Input), wires.own.expected
        own, command = wires.own, _command(wires, valve)
        wires.program.assign(expected, expected + own.approach * (command - expected))
        if wires.channel.formulas and (bypasses := _bypasses(wires)):
            line = line_opening(valve, command, sum(_command(wires, each) for each in bypasses))
            own.bypassed += own.approach * (line - command - own.bypassed)

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        own = self.of(channel)
        shown, expected, count = lane[own.sum_shown], lane[own.sum_expected], lane[own.count]
        # The share decides where a released valve is parked, so it is estimated again from ever more samples.
        lane[own.samples] *= 2
        share = min(max(shown / expected, 0.0), 1.0) if expected else 1.0
        _tell_stuck_from_weak(lane, own)
        return Finding(
            channel.target,
            f"{channel.target} is at {shown / count:.4g} for a command of {expected / count:.4g}",
            effectiveness=1.0 if lane[own.is_stuck] else share,  # no command makes up for a stuck valve
            estimator=self.number,
        )


def _tell_stuck_from_weak(lane: Lane, own: Any) -> None:
    """At one command the two look alike. Once the command has moved, a weak valve has moved by its share."""
    if lane[own.is_found]:
        count = lane[own.recent_count]
        shown, expected = lane[own.recent_shown] / count, lane[own.recent_expected] / count
        share = lane[own.earlier_shown] / lane[own.earlier_expected] if lane[own.earlier_expected] else 1.0
        if_weak, moved = share * (expected - lane[own.earlier_expected]), shown - lane[own.earlier_shown]
        if abs(if_weak) > lane[own.tolerance]:
            is_stuck = abs(moved) < abs(if_weak) / 2
            lane.update({own.is_stuck: is_stuck, own.earlier_shown: shown, own.earlier_expected: expected})
    else:
        count = lane[own.count]
        shown, expected = lane[own.sum_shown] / count, lane[own.sum_expected] / count
        lane.update({own.is_found: 1.0, own.earlier_shown: shown, own.earlier_expected: expected})
    lane.update(dict.fromkeys((own.recent_count, own.recent_shown, own.recent_expected), 0.0))


def _command(wires: Wires, valve: Input) -> ca.SX:
    return ca.fmin(ca.fmax(wires.signal(valve.tag), valve.low), valve.high)


def _bypasses(wires: Wires) -> list[Input]:
    return [valve for valve in wires.plant.inputs if valve.spare_of == wires.channel.target]


class KnownFlow(Spec):
    """What shows a valve's opening, and the mismatch that the plant's normal variation stays within."""

    flow: str
    tolerance: Amount | None = None


class _Library(Spec):
    format_version: int = 1
    valves: dict[str, KnownFlow]


@lru_cache(maxsize=32)
def known_flows(plant: Plant) -> dict[str, KnownFlow]:
    """By valve, from the `diagnosis.toml` of the plant's library."""

    def read(**content: object) -> dict[str, KnownFlow]:
        return {plant.find(name, Input).tag: known for name, known in _Library(**content).valves.items()}

    return library_part(plant, "diagnosis", read) or {}


def healthy_lag(plant: Plant, valve: Input) -> float:
    """The time constant of a valve's position at the operating point; 0 if it has no dynamics."""
    if valve.position is None:
        return 0.0
    index = [state.tag for state in plant.states].index(valve.position)
    slope = ca.jacobian(plant.at_rest(plant.derivatives[index]), plant.states[index].symbol)
    used = ca.symvar(slope)
    point = [plant.operating_point()[symbol.name()] for symbol in used]
    rate = -float(ca.Function("slope", [column(used)], [slope])(point))
    return 1 / rate if rate > 0 else 0.0
