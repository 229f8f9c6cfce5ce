"""A process drawn as data: the `flowsheet.toml` of a plant's library, or an automatic block diagram."""

import itertools
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from bumpless.model.errors import InputError
from bumpless.model.library import library_part
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.model.spec import Names, Spec, Whole, one_of
from bumpless.reconfig.spares import twins

GRID = 10
"""Signal lines run on a grid of this spacing. Text is 12 high, and y points down."""
MAX_SIDE = 3000
LETTER_WIDTH = 7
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


class Flowsheet(Spec):
    format_version: Literal[1] = 1
    size: Point
    note: str = ""
    units: tuple[Unit, ...] = ()
    streams: tuple[Stream, ...] = ()
    valves: tuple[Valve, ...] = ()
    sensors: tuple[Sensor, ...] = ()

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


def flowsheet_of(plant: Plant, parts: set[str]) -> Flowsheet:
    """The plant's own flowsheet if it has a place for all these parts, and else a block diagram of them."""
    if (sheet := own_flowsheet(plant)) and parts <= sheet.tags:
        return sheet
    valves, sensors = ([x.tag for x in kind if x.tag in parts] for kind in (plant.inputs, plant.outputs))
    return _block_diagram(plant.name, valves, sensors)


def _transmitters(plant: Plant, names: Sequence[str]) -> list[str]:
    """Their tags, each followed by those of its spares, which share its tap."""
    return [tag for name in names for tag in twins(plant, plant.find(name, Output).tag)]


def _block_diagram(name: str, valves: Sequence[str], sensors: Sequence[str]) -> Flowsheet:
    """Valves on the left and sensors on the right, with room around for a signal line to each."""
    rows, pitch = max(len(valves), len(sensors), 1), 70
    room = GRID * (rows + 2)
    longest = max(map(len, (*valves, *sensors)), default=0)
    lead = GRID * (6 + longest * LETTER_WIDTH // (2 * GRID))
    left, width, height = room + 2 * lead, 200, pitch * rows + GRID
    right = left + width

    def levels(tags: Sequence[str]) -> dict[str, int]:
        return {tag: room + 40 + pitch * row for row, tag in enumerate(tags)}

    # Unchecked, since a large plant's diagram may pass the size that a file may state.
    return Flowsheet.model_construct(
        size=(right + 2 * lead + room, height + 2 * room),
        units=(Unit.model_construct(name=name, box=(left, room, width, height)),),
        streams=(
            *(Stream.model_construct(points=((room, y), (left, y))) for y in levels(valves).values()),
            *(
                Stream.model_construct(points=((right, y), (right + 2 * lead, y)))
                for y in levels(sensors).values()
            ),
        ),
        valves=tuple(
            Valve.model_construct(tag=tag, at=(left - lead, y)) for tag, y in levels(valves).items()
        ),
        sensors=tuple(
            Sensor.model_construct(tags=(tag,), at=(right + lead, y - 30), tap=(right + lead, y))
            for tag, y in levels(sensors).items()
        ),
    )
