"""Finds a valve that does not follow its command, from its flow or from a position transmitter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca

from bumpless.engine.clock import sample
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.sensors import NOISE
from bumpless.model.errors import at_place
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.model.spec import Amount, Spec
from bumpless.model.toml import read_toml
from bumpless.reconfig.diagnosis.detector import Channel, Detector, Finding, Wires


@dataclass(frozen=True)
class ValveDetector(Detector):
    """Smooths the opening that is shown less the one that a healthy valve would have.

    A channel with no formula reads a position transmitter.
    """

    memory = ("mismatch",)

    def test(self, wires: Wires) -> ca.SX:
        shown, expected = wires.let("shown", self._opening(wires)), wires["expected"]
        mismatch = wires["mismatch"]
        wires.let("mismatch", mismatch + wires["smoothing"] * (shown - expected - mismatch))
        for what, opening in (("sum shown", shown), ("sum expected", expected)):
            wires.let(what, ca.if_else(wires["count"] > 0, wires[what], 0) + opening)
        return ca.fabs(mismatch) > wires["tolerance"]

    @staticmethod
    def _opening(wires: Wires) -> ca.SX:
        if wires.channel.formulas:
            return wires["opening per flow"] * wires.values()[0]
        program, valve = wires.program, wires.plant.find(wires.channel.target, Input)
        error = program.draw("normal", f"{valve.tag} position noise", sample(program))
        position = wires.plant.signals[valve.position or valve.tag].symbol
        return position + wires["noise"] * program.variable(NOISE) * error

    def follow(self, wires: Wires) -> None:
        valve, expected = wires.plant.find(wires.channel.target, Input), wires["expected"]
        command = ca.fmin(ca.fmax(wires.signal(valve.tag), valve.low), valve.high)
        wires.program.assign(expected, expected + wires["approach"] * (command - expected))

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        shown, expected, count = (lane[self.name(x, channel)] for x in ("sum shown", "sum expected", "count"))
        # The share decides where a released valve is parked, so it is estimated again from ever more samples.
        lane[self.name("samples", channel)] *= 2
        return Finding(
            channel.target,
            f"{channel.target} is at {shown / count:.4g} for a command of {expected / count:.4g}",
            effectiveness=min(max(shown / expected, 0.0), 1.0) if expected else 1.0,
            estimator=self.number,
        )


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
    if plant.library is None or not (path := plant.library / "diagnosis.toml").is_file():
        return {}
    content = read_toml(path)
    with at_place(path):
        return {plant.find(name, Input).tag: known for name, known in _Library(**content).valves.items()}


def healthy_lag(plant: Plant, valve: Input) -> float:
    """The time constant of a valve's position at the operating point; 0 if it has no dynamics."""
    if valve.position is None:
        return 0.0
    index = [state.tag for state in plant.states].index(valve.position)
    slope = ca.jacobian(plant.at_rest(plant.derivatives[index]), plant.states[index].symbol)
    used = ca.symvar(slope)
    point = [plant.operating_point()[symbol.name()] for symbol in used]
    rate = -float(ca.Function("slope", [ca.vertcat(ca.SX(0, 1), *used)], [slope])(point))
    return 1 / rate if rate > 0 else 0.0
