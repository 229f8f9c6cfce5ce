"""The variables that hold a plant's own quantities, and the aspects of its signals."""

from collections.abc import Collection
from functools import lru_cache

from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.aspects import Aspect, signal_of
from bumpless.model.plant import Plant
from bumpless.model.signals import DeadTime, Delay, RandomSignal, Root


class Quantity(Variables):
    """A state, parameter or signal, by its tag. An output's is its reading, an input's what reaches it."""

    made_on_use = False
    value = declare()


class Aspects(Variables):
    """By a signal's tag: one for each `Aspect` but the position, which is a state, and the nominal value."""

    made_on_use = False
    true, healthy, command, setpoint, target, nominal = (declare() for _ in range(6))


@lru_cache(maxsize=4096)
def named(name: str) -> Variable:
    """The variable behind a name such as "xmeas7" or "xmeas7.sp"."""
    tag = signal_of(name)
    if tag == name:
        return Quantity(tag).value
    return getattr(Aspects(tag), Aspect(name.removeprefix(tag)).name.lower())


def unnamed(part: Root | DeadTime | Delay | RandomSignal) -> Variable:
    """The variable of a part that has a symbol but no tag."""
    return Quantity((type(part).__name__, part.symbol.name())).value


def declare_plant(program: Program, plant: Plant, varied: Collection[str] = ()) -> None:
    """Make the plant's symbols variables. Disturbances and parameters are constants, unless `varied`."""
    nominal = plant.operating_point()
    for part in (*plant.states, *plant.inputs):
        program.keep(program.bind(named(part.tag), part.symbol, nominal[part.tag]))
    for given in (*plant.disturbances, *plant.parameters):
        program.bind(named(given.tag), given.symbol, nominal[given.tag], constant=given.tag not in varied)
    for output in plant.outputs:
        program.bind(named(output.tag), output.symbol)
    for root in plant.roots:
        program.bind(unnamed(root), root.symbol, root.guess)
    for delay in plant.dead_times:
        program.keep(program.bind(unnamed(delay), delay.symbol))
    for past in plant.delays:
        program.keep(program.bind(unnamed(past), past.symbol))
    for signal in (*plant.outputs, *plant.inputs):
        program.declare(Aspects(signal.tag))
