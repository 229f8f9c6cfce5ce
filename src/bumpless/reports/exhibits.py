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
from bumpless.model.signals import Input, Output
from bumpless.reconfig.spares import with_spares
from bumpless.reports.html.drawing import Link, draw
from bumpless.reports.html.flowsheet import flowsheet_of
from bumpless.reports.html.page import Cell, Commands, Part, Tone
from bumpless.results.summary import Table
from bumpless.results.wording import number, spelt_out
from bumpless.scenarios.catalogue import is_installed, load_plant, source_of
from bumpless.scenarios.scenario import Definitions

MOST_LINKS = 60
NOT_AS_STORED = "The trends are left out, since simulating again no longer gives the stored runs."
_CHANGES: dict[str, Tone] = {"dropped": "bad", "new": "good", "retuned": "thin"}
Paths = dict[tuple[str, str], frozenset[str]]
"""By (sensor, what it moves), the descriptions of the blocks between the two."""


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
        drawings = _drawings(found, {f"The loops of {name}": _links(found, _paths(found, blocks))}, failed)
        return [*drawings, Table("", ["controls", "moves", "settings"], [_row(found, x) for x in blocks])]

    return or_why_not("The flowsheet is", make)


def switch_parts(
    plant: str | Plant,
    own: Definitions,
    before: str,
    after: str,
    failed: Collection[str],
    switch: str = "the switch",
) -> list[Part]:
    """The flowsheet before and after a switch, and a table of what changes."""

    def make() -> list[Part]:
        found = with_spares(load_plant(plant), own.spares)
        old, new = (resolve_structure(found, name, own.structures) for name in (before, after))
        was, now = _paths(found, old), _paths(found, new)
        retuned = {key: "retuned" for key in now if key in was and now[key] != was[key]}
        sheets = {
            f"Before {switch}: {before}": _links(found, was, dict.fromkeys(was.keys() - now, "dropped")),
            f"After {switch}: {after}": _links(found, now, dict.fromkeys(now.keys() - was, "new") | retuned),
        }
        earlier, later = ({block.identity: block.describe() for block in blocks} for blocks in (old, new))
        changes = [("dropped", block) for block in old if block.identity not in later]
        changes += [
            ("retuned" if block.identity in earlier else "new", block)
            for block in new
            if earlier.get(block.identity) != block.describe()
        ]
        rows = [[Cell(change, _CHANGES[change]), *_row(found, block)] for change, block in changes]
        table = Table("What changes", ["loop", "controls", "moves", "settings"], rows)
        return [*_drawings(found, sheets, failed), table]

    return or_why_not("The flowsheets are", make)


def _drawings(plant: Plant, sheets: Mapping[str, list[Link]], failed: Collection[str]) -> list[Part]:
    if (most := max(map(len, sheets.values()))) > MOST_LINKS:
        return [
            f"The flowsheet is left out: it would need {most} signal lines, and {MOST_LINKS} are legible."
        ]
    pairs = {(link.sensor, link.target) for links in sheets.values() for link in links}
    parts = {tag for pair in pairs for tag in pair}.union(failed)
    sheet = flowsheet_of(plant, parts, pairs)
    names = {tag: _labelled(plant, tag) for tag in sheet.tags}
    return [draw(title, sheet, links, names, failed, parts) for title, links in sheets.items()]


def _paths(plant: Plant, blocks: Sequence[Block]) -> Paths:
    """From each valve and each set point of a sensor, back through the computed signals to the sensors."""
    behind: dict[str, dict[str, frozenset[str]]] = {}
    paths: Paths = {}
    for block in blocks:  # in running order, so what a block reads is known
        sources: dict[str, frozenset[str]] = {}
        # An estimate is drawn from the place of its quantity, since it may read most of the plant.
        for name in (block.estimates,) if isinstance(block, Observer) else block.inputs:
            is_sensor = isinstance(plant.signals.get(name), Output)
            found = {name: frozenset[str]()} if is_sensor else behind.get(name, {})
            for sensor, between in found.items():
                sources[sensor] = sources.get(sensor, frozenset()) | between | {block.describe()}
        target = block.output.removesuffix(SETPOINT)
        if isinstance(plant.signals.get(target), Input if target == block.output else Output):
            paths |= {(sensor, target): between for sensor, between in sources.items() if sensor != target}
        else:
            behind[block.output] = sources
    return paths


def _links(plant: Plant, paths: Paths, roles: Mapping[tuple[str, str], str] | None = None) -> list[Link]:
    stabilising = _paths(plant, resolve_structure(plant, STABILISING))
    usual = {key: "stabilising" if key in stabilising else "loop" for key in paths}
    return [Link(*key, role) for key, role in (usual | dict(roles or {})).items()]


def _row(plant: Plant, block: Block) -> list[object]:
    if not isinstance(block, Loop):
        return ["", _labelled(plant, block.output), block.describe()]
    shown = block if block.proportional_band else block.replace(kc=float(number(block.kc)))
    settings = shown.describe().partition(": ")[2]
    return [_labelled(plant, block.cv), _labelled(plant, block.mv), settings]


def _labelled(plant: Plant, name: str) -> str:
    tag = name.removesuffix(SETPOINT)
    if tag in plant.signals and (main := plant.signals[tag].spare_of):
        return f"{name}, {'bypass' if isinstance(plant.signals[tag], Input) else 'spare'} of {main}"
    if tag not in plant.signals or plant.signals[tag].name == tag:
        return name
    return f"{name} {spelt_out(plant.signals[tag].name)}{'' if tag == name else ', set point'}"
