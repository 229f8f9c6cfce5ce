"""A plant's steady-state gain matrix, with the scales that the plant documents."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from bumpless.controllers.structure import STABILISING, Structure
from bumpless.design.dynamics.closed_loop import AnyStructure
from bumpless.design.dynamics.linear import linearise
from bumpless.design.dynamics.plant_defaults import design_defaults
from bumpless.design.measures.gains import Gains, Names, split_names
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import at_place
from bumpless.model.plant import Plant
from bumpless.model.signals import Disturbance


def plant_gains(
    plant: Plant,
    structure: AnyStructure = STABILISING,
    *,
    outputs: Names | None = None,
    inputs: Names | None = None,
    disturbances: Names | None = None,
    open: Names = (),
    mode: str | int = "base",
    scales: Mapping[str, float] | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Gains:
    """The exact steady-state gains of a plant with a structure's loops closed, in engineering units.

    The result carries the plant's scales, which `scales` override and `Gains.scaled` applies. A set point
    has the scale of its measurement.

    The signals are by default the candidates in the `design.toml` of the plant's library, or else all the
    outputs, free valves and disturbances; less whatever the structure already controls or moves. The other
    arguments are those of `linearise`.
    """
    model = partial(
        linearise, plant, structure, open=open, mode=mode, structures=structures, parameters=parameters
    )
    whole, usual = model(), design_defaults(plant)
    if outputs is None:
        outputs = [name for name in usual.outputs or whole.outputs if name not in whole.controlled]
    if inputs is None:
        valves = [valve.tag for valve in plant.inputs]
        inputs = [name for name in usual.inputs or valves if name in whole.inputs]
    if disturbances is None:
        disturbances = (
            [part.tag for part in plant.disturbances] if usual.disturbances is None else usual.disturbances
        )
    with at_place("disturbances"):
        loads = [plant.find(name, Disturbance).tag for name in split_names(disturbances)]
    count = len(model(inputs=inputs, outputs=outputs).inputs)
    chosen = model(inputs=[*split_names(inputs), *loads], outputs=outputs)
    matrix = chosen.steady_gains()

    aliases = {
        spelling + name.removeprefix(tag): name
        for spelling, tag in plant.spellings.items()
        for name in (tag, SETPOINT.of(tag))
        if name in chosen.outputs + chosen.inputs
    }
    gains = Gains(
        matrix[:, :count],
        matrix[:, count:],
        outputs=chosen.outputs,
        inputs=chosen.inputs[:count],
        disturbances=loads,
        scales=chosen.scales,
        aliases=aliases,
        stable=chosen._loop.stable,
    )
    return replace(gains, scales={**gains.scales, **gains.by_name(scales or {}, "scale")})
