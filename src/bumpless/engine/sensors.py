"""What healthy sensors read: the true values with noise, and through the analysers' sample and hold."""

import casadi as ca

from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.signals import Aspects, named
from bumpless.model.aspects import HEALTHY, TRUE, Aspect
from bumpless.model.operations import column
from bumpless.model.plant import Plant
from bumpless.model.signals import Output


class _Noise(Variables):
    is_on = declare()


class _Analysers(Variables):
    """By their period."""

    reports, due = declare(), declare()


NOISE = _Noise().is_on


def measure(program: Program, plant: Plant, period: float) -> None:
    """Set `tag.true` and `tag.healthy` for every output."""
    sensors = [output for output in plant.outputs if not output.derived]
    truths = [program[Aspects(sensor.tag).true] for sensor in sensors]
    arithmetic = Arithmetic.QUICK if plant.is_verified else Arithmetic.COMPARED
    with program.computing(arithmetic):
        program.assign(truths, [sensor.value for sensor in sensors])

    noise = program.let(ca.if_else(program[SAMPLE] > 0, program[NOISE], 0))  # none at t = 0
    for sensor, truth in zip(sensors, truths, strict=True):
        if sensor.analyser_period is None:
            program.assign(program[Aspects(sensor.tag).healthy], _with_noise(program, sensor, truth, noise))
    for interval in sorted({sensor.analyser_period for sensor in sensors if sensor.analyser_period}):
        analysers = [sensor for sensor in sensors if sensor.analyser_period == interval]
        _analyse(program, analysers, interval / period, noise)
    with program.computing(arithmetic):
        for output in (output for output in plant.outputs if output.derived):
            for aspect in (TRUE, HEALTHY):
                program.assign(program[named(aspect.of(output.tag))], _derive(program, output, aspect))


def _derive(program: Program, output: Output, aspect: Aspect) -> ca.SX:
    """A derived output's formula, on that aspect of the outputs that it uses."""
    used = ca.symvar(output.value)
    sources = [program[named(aspect.of(symbol.name()))] for symbol in used]
    return ca.substitute(output.value, column(used), column(sources))


def reading_number(program: Program, sensor: Output) -> ca.SX:
    """Counts a sensor's fresh readings; random errors are drawn once for each."""
    return program[SAMPLE if sensor.analyser_period is None else _Analysers(sensor.analyser_period).reports]


def _with_noise(program: Program, sensor: Output, value: ca.SX, noise: ca.SX) -> ca.SX:
    if not sensor.noise or program.slots[NOISE] in program.constants:  # it is off for every run
        return value
    error = program.draw("normal", f"{sensor.tag} noise", reading_number(program, sensor))
    return value + sensor.noise * noise * error


def _analyse(program: Program, analysers: list[Output], periods: float, noise: ca.SX) -> None:
    now, own = program[SAMPLE], program.symbols(_Analysers(analysers[0].analyser_period))
    with program.when(now >= own.due):
        own.reports += 1
        own.due = own.reports * periods - 1e-6  # allowing for rounding
        for analyser in analysers:
            signal, taken = program.symbols(Aspects(analyser.tag)), program.private()
            report = _with_noise(program, analyser, ca.if_else(now > 0, taken, signal.true), noise)
            program.assign([signal.healthy, taken], [report, signal.true])
