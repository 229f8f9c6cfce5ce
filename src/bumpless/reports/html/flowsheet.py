"""A process drawn as data: the `flowsheet.toml` of a plant's library, or a diagram of its loops."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from bumpless.model.errors import InputError
from bumpless.model.library import library_part
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output, Signal
from bumpless.model.spec import Names, Spec, Whole, one_of
from bumpless.reconfig.spares import twins
from bumpless.results.wording import spelt_out

GRID = 10
"""Signal lines run on a grid of this spacing. Text is 12 high, and y points down."""
MAX_SIDE = 3000
LETTER_WIDTH = 7
_MOST_TRACKS = 8
DIRECTIONS = {"up": (0, -1), "down": (0, 1), "left": (-1, 0), "right": (1, 0)}


def _on_grid(value: int) -> int:
    if value % GRID or not 0 <= value <= MAX_SIDE:
        raise InputError(f"expected a multiple of {GRID} from 0 to {MAX_SIDE}, but got {value}")
    return value


Length = Annotated[Whole, AfterValidator(_on_grid)]
Point = tuple[Length, Length]


class Unit(Spec):
    """A piece of equipment, in the `box` (left, top, width, height). Its name is inside, or at `label`."""

    name: str = ""
    shape: Annotated[str, one_of("shape", "box", "vessel", "column", "bed", "exchanger", "compressor")] = (
        "box"
    )
    box: tuple[Length, Length, Length, Length]
    label: Point | None = None


class Stream(Spec):
    """A pipe through `points`, with an arrow at the last. A `utility` carries heat or power."""

    points: Annotated[tuple[Point, ...], Field(min_length=2)]
    name: str = ""
    label: Point | None = None
    utility: bool = False

    @model_validator(mode="after")
    def _at_right_angles(self) -> Self:
        for start, end in itertools.pairwise(self.points):
            if start[0] != end[0] and start[1] != end[1]:
                raise InputError(f"it slants from {list(start)} to {list(end)}; add a corner between them")
        return self


class Valve(Spec):
    """Where an input sits, and to which side its `actuator` points. A `drive` is drawn as a motor."""

    tag: str
    at: Point
    actuator: Annotated[str, one_of("side", *DIRECTIONS)] = "up"
    drive: bool = False


class Sensor(Spec):
    """Outputs that are measured at `tap`. Those in use are stacked from `at`, away from the tap."""

    tags: Names
    at: Point
    tap: Point


class Caption(Spec):
    """A line of text, centred `at` a point."""

    text: str
    at: Point


class Flowsheet(Spec):
    format_version: Literal[1] = 1
    size: Point
    note: str = ""
    units: tuple[Unit, ...] = ()
    streams: tuple[Stream, ...] = ()
    valves: tuple[Valve, ...] = ()
    sensors: tuple[Sensor, ...] = ()
    captions: tuple[Caption, ...] = ()

    @model_validator(mode="after")
    def _within_size(self) -> Self:
        points = [point for stream in self.streams for point in stream.points]
        points += [valve.at for valve in self.valves] + [sensor.at for sensor in self.sensors]
        points += [(x + width, y + height) for x, y, width, height in (unit.box for unit in self.units)]
        for x, y in points:
            if x > self.size[0] or y > self.size[1]:
                raise InputError(f"the point [{x}, {y}] is outside the size {list(self.size)}; enlarge that")
        return self

    @property
    def tags(self) -> set[str]:
        return {valve.tag for valve in self.valves} | {tag for each in self.sensors for tag in each.tags}


def own_flowsheet(plant: Plant) -> Flowsheet | None:
    def read(**content: object) -> Flowsheet:
        sheet = Flowsheet(**content)
        return sheet.replace(
            valves=[x.replace(tag=plant.find(x.tag, Input).tag) for x in sheet.valves],
            sensors=[x.replace(tags=_transmitters(plant, x.tags)) for x in sheet.sensors],
        )

    return library_part(plant, "flowsheet", read)


def flowsheet_of(
    plant: Plant,
    parts: set[str],
    links: Collection[tuple[str, str]] = (),
    estimates: Mapping[str, str] | None = None,
) -> Flowsheet:
    """The plant's own if it has a place for all these parts, and else a diagram of the links between them.

    `estimates` gives, for each part that is a virtual sensor, the output that it stands for.
    """
    estimates = estimates or {}
    if sheet := own_flowsheet(plant):
        bypasses = [x for x in plant.inputs if x.tag in parts - sheet.tags and x.spare_of in sheet.tags]
        sheet = _with_bypasses(_with_estimates(sheet, estimates), bypasses)
        if parts <= sheet.tags:
            return sheet
    return _loop_diagram(plant, parts, links, estimates)


def _with_estimates(sheet: Flowsheet, estimates: Mapping[str, str]) -> Flowsheet:
    """Each follows the sensor that it stands for."""

    def stack(tags: Sequence[str]) -> list[str]:
        return [x for tag in tags for x in (tag, *(name for name, of in estimates.items() if of == tag))]

    return sheet.replace(sensors=[sensor.replace(tags=stack(sensor.tags)) for sensor in sheet.sensors])


def _with_bypasses(sheet: Flowsheet, bypasses: Sequence[Input]) -> Flowsheet:
    """Each gets a row below the drawing, under its valve, since there is seldom room beside that."""
    (width, height), across = sheet.size, {valve.tag: valve.at[0] for valve in sheet.valves}
    streams, valves = list(sheet.streams), list(sheet.valves)
    for bypass in bypasses:
        name = f"around {bypass.spare_of}"
        half = _grid_width(max(name, bypass.tag, key=len)) // (2 * GRID) * GRID + 2 * GRID
        x, y = max(min(across[str(bypass.spare_of)], width - half), half), height + 3 * GRID
        points, label = ((x - half, y), (x + half, y)), (x, y + 35)
        streams.append(Stream.model_construct(points=points, name=name, label=label))
        valves.append(Valve.model_construct(tag=bypass.tag, at=(x, y)))
        height += 8 * GRID
    return sheet.model_copy(update={"size": (width, height), "streams": (*streams,), "valves": (*valves,)})


def _transmitters(plant: Plant, names: Sequence[str]) -> list[str]:
    """Their tags, each followed by those of its spares, which share its tap."""
    return [tag for name in names for tag in twins(plant, plant.find(name, Output).tag)]


def _loop_diagram(
    plant: Plant, parts: set[str], links: Collection[tuple[str, str]], estimates: Mapping[str, str]
) -> Flowsheet:
    """The plant as a box with a row for each part. Linked parts are neighbours, so their lines are short."""
    sides: tuple[list[list[str]], ...] = [], []
    tags = [*(x.tag for x in (*plant.inputs, *plant.outputs)), *estimates]
    groups = _linked_groups([tag for tag in tags if tag in parts], links)
    for group in groups:  # the right side fills first
        sides[2 * sum(map(len, sides[0])) + len(group) > len(parts) and bool(sides[0])].append(group)
    words = {
        x: f"estimate of {estimates[x]}" if x in estimates else _described(plant.signals[x]) for x in parts
    }
    column = _grid_width(max(words.values(), key=len, default="")) + 2 * GRID
    lead = _grid_width(max(parts, key=len, default="")) // (2 * GRID) * GRID + 5 * GRID
    # A tangle, such as a decoupler, needs a track for each of its sensors.
    margin = 2 * lead + 2 * GRID * min(max(map(len, groups), default=0), _MOST_TRACKS)
    width = max(column * (2 if sides[1] else 1), _grid_width(plant.name) + 4 * GRID)
    left, bottom = margin if sides[1] else 2 * GRID, 10 * GRID
    streams, valves, sensors, captions = [], [], [], []
    for side, edge, outwards in zip(sides, (left + width, left), (1, -1), strict=True):
        y, x = 7 * GRID, edge + outwards * lead
        for group in side:
            for tag in group:
                if is_valve := isinstance(plant.signals.get(tag), Input):
                    y += GRID
                    streams.append(Stream.model_construct(points=((x + outwards * 3 * GRID, y), (edge, y))))
                    valves.append(Valve.model_construct(tag=tag, at=(x, y)))
                else:
                    sensors.append(Sensor.model_construct(tags=(tag,), at=(x, y), tap=(edge, y)))
                captions.append(
                    Caption.model_construct(text=words[tag], at=(edge - outwards * column // 2, y))
                )
                y += (6 if is_valve else 5) * GRID
        bottom = max(bottom, y - 3 * GRID)
    box, label = (left, 2 * GRID, width, bottom - 2 * GRID), (left + width // 2, 4 * GRID)
    # Unchecked, since a large plant's diagram may pass the size that a file may state.
    return Flowsheet.model_construct(
        size=(left + width + margin, bottom + 2 * GRID),
        units=(Unit.model_construct(name=plant.name, box=box, label=label),),
        streams=tuple(streams),
        valves=tuple(valves),
        sensors=tuple(sensors),
        captions=tuple(captions),
    )


def _linked_groups(tags: Sequence[str], links: Collection[tuple[str, str]]) -> list[list[str]]:
    """The parts that links join, each after the sensors that move it."""
    movers = {tag: [x for x in tags if (x, tag) in links] for tag in tags}
    groups: list[list[str]] = []
    seen: set[str] = set()

    def chain(tag: str) -> list[str]:
        seen.add(tag)
        return [*(x for mover in movers[tag] if mover not in seen for x in chain(mover)), tag]

    for new in (chain(tag) for tag in tags if tag not in seen):
        joined = [x for x in groups if any(mover in x for tag in new for mover in movers[tag])]
        groups = [*(x for x in groups if x not in joined), [*itertools.chain(*joined), *new]]
    return groups


def _described(signal: Signal) -> str:
    unit = "" if signal.unit in ("", "1") else signal.unit
    return ", ".join(filter(None, ("" if signal.name == signal.tag else spelt_out(signal.name), unit)))


def _grid_width(text: str) -> int:
    return GRID * math.ceil(LETTER_WIDTH * len(text) / GRID)
