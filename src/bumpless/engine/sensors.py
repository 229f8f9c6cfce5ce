"""What healthy sensors read: the true values with noise, and through the analysers' sample and hold."""

from __future__ import annotations

import casadi as ca

from bumpless.engine.clock import sample
from bumpless.engine.compiler.program import Arithmetic, Program
from bumpless.model.aspects import HEALTHY, TRUE
from bumpless.model.plant import Plant
from bumpless.model.signals import Output

NOISE = "$noise"
"""The variable that is 1 in a run with noise, else 0."""


def measure(program: Program, plant: Plant, period: float) -> None:
    """Set `tag.true` and `tag.healthy` for every output."""
    sensors = [output for output in plant.outputs if not output.derived]
    values = ca.vertcat(*(sensor.value for sensor in sensors))
    truths = [program.variable(TRUE.of(sensor.tag)) for sensor in sensors]
    arithmetic = Arithmetic.QUICK if plant.is_verified else Arithmetic.COMPARED
    with program.computing(arithmetic):
        program.assign(truths, values)

    now = sample(program)
    noise = program.let("$noise now", ca.if_else(now > 0, program.variable(NOISE), 0))  # none at t = 0
    for sensor, truth in zip(sensors, truths, strict=True):
        if sensor.analyser_period is None:
            program.let(HEALTHY.of(sensor.tag), _with_noise(program, sensor, truth, noise))
    for interval in sorted({sensor.analyser_period for sensor in sensors if sensor.analyser_period}):
        analysers = [sensor for sensor in sensors if sensor.analyser_period == interval]
        _analyse(program, analysers, interval / period, noise)
    for output in plant.outputs:
        if output.derived:
            for aspect in (TRUE, HEALTHY):
                with program.computing(arithmetic):
                    program.let(output.tag + aspect, derive(program, output, aspect))


def derive(program: Program, output: Output, aspect: str) -> ca.SX:
    """A derived output's formula, on the variables `tag + aspect` of the outputs that it uses."""
    used = ca.symvar(output.value)
    sources = [program.variable(symbol.name() + aspect) for symbol in used]
    return ca.substitute(output.value, ca.vertcat(ca.SX(0, 1), *used), ca.vertcat(ca.SX(0, 1), *sources))


def reading_number(program: Program, sensor: Output) -> ca.SX:
    """Counts a sensor's fresh readings; random errors are drawn once for each."""
    if sensor.analyser_period is None:
        return sample(program)
    return program.variable(f"$analyser {sensor.analyser_period} reports")


def _with_noise(program: Program, sensor: Output, value: ca.SX, noise: ca.SX) -> ca.SX:
    if not sensor.noise:
        return value
    error = program.draw("normal", f"{sensor.tag} noise", reading_number(program, sensor))
    return value + sensor.noise * noise * error


def _analyse(program: Program, analysers: list[Output], periods: float, noise: ca.SX) -> None:
    now, reports = sample(program), reading_number(program, analysers[0])
    due = program.variable(f"{reports.name()} due")
    with program.when(now >= due):
        program.assign(reports, reports + 1)
        program.assign(due, reports * periods - 1e-6)  # allowing for rounding
        for analyser in analysers:
            truth, taken = (
                program.variable(TRUE.of(analyser.tag)),
                program.variable(f"{analyser.tag} sample"),
            )
            report = _with_noise(program, analyser, ca.if_else(now > 0, taken, truth), noise)
            program.assign([program.variable(HEALTHY.of(analyser.tag)), taken], [report, truth])
