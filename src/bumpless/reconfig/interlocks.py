"""Python's share of the interlocks, which trip and reset in the kernel: the log, and what they are told."""

from collections.abc import Collection

from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.interlock import Gate, GateMemory, TripMemory
from bumpless.controllers.memory import variable_of
from bumpless.engine.clock import hold
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.signals import named
from bumpless.reconfig.entries import Agenda


def _known(gate: Gate) -> Variable:
    return GateMemory(gate.identity).is_known_tripped


def tripped(lane: Lane, configuration: Configuration) -> set[str]:
    """The outputs that are known to be held at their safe values."""
    return {gate.output for gate in configuration.interlocks if lane[_known(gate)]}


def take_in(agenda: Agenda, configuration: Configuration, manual: Collection[str]) -> None:
    """Log the trips and resets of the instant that has just run."""
    lane = agenda.lane
    for gate, logic in configuration.interlocks.items():
        if (is_tripped := lane[named(gate.trip)] != 0) == lane[_known(gate)]:
            continue
        lane[_known(gate)] = is_tripped
        hold(lane, variable_of(configuration.plant, gate.output))
        is_lost = lane[TripMemory(logic.identity).condition_is_lost]
        cause = " by hand" if gate.trip in manual else ""
        if is_tripped:
            cause = cause or (", as a sensor is lost" if is_lost else f", as {logic.when}")
            kind, text = "interlock", f"{gate.trip} trips{cause}: {gate.output} goes to {gate.value:g}"
        else:
            kind, text = "reset", f"{gate.trip} is reset{cause}, and releases {gate.output}"
        agenda.log(kind, gate.output, text, agenda.now - 1)


def tell_of_losses(lane: Lane, configuration: Configuration, lost: Collection[str]) -> None:
    for logic in configuration.interlocks.values():
        lane.update(logic.losses(configuration.loss(lost).blind))


def exchange(lane: Lane, old: Configuration, new: Configuration, manual: Collection[str]) -> None:
    """At a switch, an interlock that both structures have keeps its latch, and any other has none."""
    before, after = ({gate.trip for gate in each.interlocks} for each in (old, new))
    written = {block.output for block in new.blocks} - after
    lane.update({named(name): 0 for name in (before ^ after) - written if name not in manual})
    staying = {gate.identity for gate in new.interlocks}
    lane.update({_known(gate): 0 for gate in old.interlocks if gate.identity not in staying})
