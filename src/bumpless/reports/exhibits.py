"""The parts of a report that need the plant itself: flowsheets, with their loops."""

import shlex
from collections.abc import Callable, Collection, Mapping, Sequence

from bumpless.controllers.block import Block
from bumpless.controllers.dcs.observer import Observer
from bumpless.controllers.library import resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import STABILISING
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import BumplessError
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.reconfig.spares import spares_of, with_spares
from bumpless.reports.changes import changes, settings
from bumpless.reports.html.drawing import Link, draw
from bumpless.reports.html.flowsheet import flowsheet_of
from bumpless.reports.html.page import Cell, Commands, Part, Tone
from bumpless.results.summary import Table
from bumpless.results.wording import spelt_out
from bumpless.scenarios.catalogue import is_installed, load_plant, source_of
from bumpless.scenarios.scenario import Definitions

MOST_LINKS = 60
NOT_AS_STORED = "The trends are left out, since simulating again no longer gives the stored runs."
_CHANGES: dict[str, Tone] = {"dropped": "bad", "new": "good", "retuned": "thin"}
Paths = dict[tuple[str, str], frozenset[Block]]
"""By (sensor, what it moves), the blocks between the two. The sensor is empty if a valve follows none."""


def or_why_not(what: str, make: Callable[[], list[Part]]) -> list[Part]:
    """A stored result is worth a report even where its plant or its controller is not to be had."""
    try:
        return make()
    except BumplessError as error:
        return [f"{what} left out: {error}."]


def commands(plant: str | Plant, lines: Sequence[str]) -> list[Part]:
    """Command lines, from what follows "bumpless" in each. They make a plant of the user's own known."""
    name = plant.name if isinstance(plant, Plant) else plant
    if is_installed(name) or (isinstance(plant, Plant) and plant.file):
        return [Commands([f"bumpless {line}" for line in lines])]
    source = source_of(name)
    program = f"bumpless --add-plant {shlex.quote(source or 'FILE.py:FUNCTION')}"
    hint = f'For FILE.py:FUNCTION, put the file and the function that returns the plant "{name}".'
    return [Commands([f"{program} {line}" for line in lines]), *([] if source else [hint])]


def plant_title(plant: str | Plant) -> str:
    try:
        found = load_plant(plant)
    except BumplessError:
        return str(plant)
    return found.title or found.name


def structure_parts(
    plant: str | Plant, own: Definitions, name: str, failed: Collection[str] = ()
) -> list[Part]:
    """A structure on the flowsheet, and a table of its blocks."""

    def make() -> list[Part]:
        found = with_spares(load_plant(plant), own.spares)
        blocks = resolve_structure(found, name, own.structures)
        sheets = {f"The loops of {name}": _links(found, _paths(found, blocks))}
        drawings = _drawings(found, sheets, failed, blocks)
        return [*drawings, Table("", ["controls", "moves", "settings"], [_row(found, x) for x in blocks])]

    return or_why_not("The flowsheet is", make)


def switch_parts(
    plant: str | Plant,
    own: Definitions,
    before: str,
    after: str,
    failed: Collection[str],
    switch: str = "the switch",
    *,
    in_one: bool = False,
) -> list[Part]:
    """The flowsheet before and after a switch, or both `in_one`, and a table of what changes."""

    def make() -> list[Part]:
        found = with_spares(load_plant(plant), own.spares)
        old, new = (resolve_structure(found, name, own.structures) for name in (before, after))
        was, now = _paths(found, old), _paths(found, new)
        dropped = {key: "dropped" for key in was if key not in now}
        differing = {key: "retuned" if key in was else "new" for key in now if now[key] != was.get(key)}
        sheets = {} if in_one else {f"Before {switch}: {before}": _links(found, was, dropped)}
        sheets[f"After {switch}: {after}"] = _links(found, now, differing | (dropped if in_one else {}))
        return [*_drawings(found, sheets, failed, (*old, *new)), _table_of_changes(found, old, new)]

    return or_why_not("The flowsheets are", make)


def _table_of_changes(plant: Plant, old: Sequence[Block], new: Sequence[Block]) -> Table:
    rows = [[Cell(x.kind, _CHANGES[x.kind]), *_row(plant, x.block, x.was)] for x in changes(old, new)]
    return Table("What changes", ["loop", "controls", "moves", "settings"], rows)


def _drawings(
    plant: Plant, sheets: Mapping[str, list[Link]], failed: Collection[str], blocks: Sequence[Block]
) -> list[Part]:
    if (most := max(map(len, sheets.values()))) > MOST_LINKS:
        return [
            f"The flowsheet is left out: it would need {most} signal lines, and {MOST_LINKS} are legible."
        ]
    pairs = {(link.sensor, link.target) for links in sheets.values() for link in links}
    parts = {tag for pair in pairs for tag in pair if tag}.union(failed)
    estimates = {x.output: x.estimates for x in blocks if isinstance(x, Observer) and x.output in parts}
    sheet = flowsheet_of(plant, parts, pairs, estimates)
    names = {tag: labelled(plant, tag) for tag in sheet.tags}
    spares = [spare.name for spare in spares_of(plant)]
    return [
        draw(title, sheet, links, names, failed, parts, spares, estimates) for title, links in sheets.items()
    ]


def _paths(plant: Plant, blocks: Sequence[Block]) -> Paths:
    """From each valve and each set point of a sensor, back through the computed signals to the sensors."""
    # An observer counts as a sensor, since it may read most of the plant.
    sensors = {x.tag for x in plant.outputs} | {x.output for x in blocks if isinstance(x, Observer)}
    behind: dict[str, dict[str, frozenset[Block]]] = {tag: {tag: frozenset()} for tag in sensors}
    moved: dict[str, Block] = {}
    paths: Paths = {}
    for block in blocks:  # in running order, so what a block reads is known
        sources: dict[str, frozenset[Block]] = {}
        for name in block.inputs:
            for sensor, between in behind.get(name, {}).items():
                sources[sensor] = sources.get(sensor, frozenset()) | between | {block}
        for sensor in sources.keys() & moved:
            sources[sensor] |= {moved[sensor]} if SETPOINT.of(sensor) in block.inputs else set()
        target, alone = block.output.removesuffix(SETPOINT), frozenset({block})
        if target == block.output and isinstance(plant.signals.get(target), Input):
            paths |= {(sensor, target): between for sensor, between in (sources or {"": alone}).items()}
        elif target != block.output and target in sensors:
            masters = {(sensor, target): between for sensor, between in sources.items() if sensor != target}
            paths |= masters
            if not masters:  # with no line of its own, a moved set point shows on the loop that follows it
                moved[target] = block
        else:
            behind[block.output] = {block.output: alone} if isinstance(block, Observer) else sources
    return paths


def _links(plant: Plant, paths: Paths, roles: Mapping[tuple[str, str], str] | None = None) -> list[Link]:
    stabilising = _paths(plant, resolve_structure(plant, STABILISING))
    usual = {key: "stabilising" if key in stabilising else "loop" for key in paths}
    return [Link(*key, role) for key, role in (usual | dict(roles or {})).items()]


def _row(plant: Plant, block: Block, remark: str = "") -> list[object]:
    controlled = labelled(plant, block.cv) if isinstance(block, Loop) else ""
    return [controlled, labelled(plant, block.output), settings(block) + remark]


def labelled(plant: Plant, name: str) -> str:
    tag = name.removesuffix(SETPOINT)
    if tag in plant.signals and (main := plant.signals[tag].spare_of):
        return f"{name}, {'bypass' if isinstance(plant.signals[tag], Input) else 'spare'} of {main}"
    if tag not in plant.signals or plant.signals[tag].name == tag:
        return name
    return f"{name} {spelt_out(plant.signals[tag].name)}{'' if tag == name else ', set point'}"
