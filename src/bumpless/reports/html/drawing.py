"""Lays loops and failed parts out on a flowsheet."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bumpless.reports.html.flowsheet import DIRECTIONS, GRID, LETTER_WIDTH, Flowsheet
from bumpless.reports.html.routing import Point, Router

ROLES = {
    "stabilising": "stabilising loop",
    "loop": "loop",
    "dropped": "taken out at the switch",
    "retuned": "retuned",
    "new": "new",
}
"""A part in several loops takes the colour of the last of their roles."""
_SPARE, _ESTIMATE = "S", "≈"
_MARKS = {_SPARE: "spare", _ESTIMATE: "estimate, computed from other signals"}
_STEM, _TAG_HEIGHT = 2 * GRID, 2 * GRID


class Link(NamedTuple):
    """A sensor that moves a valve; or, in a cascade, the set point of another sensor's loop."""

    sensor: str
    target: str
    role: str


@dataclass(frozen=True)
class Instrument:
    """A valve or a sensor where it is drawn. `port` is where a valve's signal arrives, or a sensor's tap."""

    tag: str
    text: str
    name: str
    at: Point
    port: Point
    width: int
    role: str
    failed: bool
    drive: bool = False
    mark: str = ""

    @property
    def label(self) -> tuple[float, float]:
        """The centre of a valve's tag, opposite its actuator."""
        (x, y), (port_x, port_y) = self.at, self.port
        return x + (x - port_x) / _STEM * (self.width / 2 + 6), y + (y - port_y) * 0.95


@dataclass(frozen=True)
class Line:
    link: Link
    points: Sequence[Point]
    cascade: bool


@dataclass(frozen=True)
class Drawing:
    title: str
    sheet: Flowsheet
    valves: Sequence[Instrument]
    sensors: Sequence[Instrument]
    lines: Sequence[Line]

    @property
    def key(self) -> dict[str, str]:
        """The words for the roles that it shows."""
        shown = {line.link.role for line in self.lines} | {valve.role for valve in self.valves}
        return {role: words for role, words in ROLES.items() if role in shown}

    @property
    def marks(self) -> dict[str, str]:
        """The words for the marks that it shows."""
        shown = {part.mark for part in (*self.valves, *self.sensors)}
        return {mark: words for mark, words in _MARKS.items() if mark in shown}


def draw(
    title: str,
    sheet: Flowsheet,
    links: Sequence[Link],
    names: Mapping[str, str],
    failed: Collection[str] = (),
    placed: Collection[str] = (),
    spares: Collection[str] = (),
    estimates: Mapping[str, str] | None = None,
) -> Drawing:
    """Every valve is shown, but only the sensors that are linked or failed.

    Those in `placed` keep their place free, so that two drawings can be laid out alike. A link without
    a sensor only gives its role to its valve. An estimate shows the tag of what it stands for.
    """
    links = sorted(links, key=lambda link: list(ROLES).index(link.role))
    roles = {tag: link.role for link in links for tag in (link.sensor, link.target)}
    links = [link for link in links if link.sensor]
    roles |= {link.sensor: link.role for link in links}

    def instrument(tag: str, at: Point, port: Point, drive: bool = False) -> Instrument:
        text = (estimates or {}).get(tag, tag)
        width = 2 * GRID * math.ceil((LETTER_WIDTH * len(text) + 4) / (2 * GRID) + 0.3)
        role, mark = roles.get(tag, "idle"), _ESTIMATE if text != tag else _SPARE * (tag in spares)
        return Instrument(tag, text, names[tag], at, port, width, role, tag in failed, drive, mark)

    valves, sensors = {}, {}
    for valve in sheet.valves:
        (x, y), (across, down) = valve.at, DIRECTIONS[valve.actuator]
        port = (x + _STEM * across, y + _STEM * down)
        valves[valve.tag] = instrument(valve.tag, valve.at, port, valve.drive)
    for sensor in sheet.sensors:
        (x, y), away = sensor.at, 1 if sensor.at[1] >= sensor.tap[1] else -1
        for row, tag in enumerate(x for x in sensor.tags if x in roles or x in failed or x in placed):
            sensors[tag] = instrument(tag, (x, y + away * row * _TAG_HEIGHT), sensor.tap)

    router = _router(sheet, valves.values(), sensors.values())
    lines = []
    places = {tag: each.at for tag, each in (valves | sensors).items()}

    def turn(link: Link) -> tuple[bool, float, Link]:
        """Short lines first; but before all, those that stay at a switch, so that they keep their paths."""
        return link.role in ("new", "dropped"), math.dist(places[link.sensor], places[link.target]), link

    for link in sorted(links, key=turn):
        start, signal = places[link.sensor], (link.sensor, link.role)
        if link.target in sensors:
            points = _up_to(router.connect(start, places[link.target], signal), sensors[link.target])
        else:
            (x, y), (port_x, port_y) = places[link.target], valves[link.target].port
            head_on = (port_x + (port_x - x) // 2, port_y + (port_y - y) // 2)
            points = [*router.connect(start, head_on, signal), (port_x, port_y)]
        lines.append(Line(link, points, link.target in sensors))
    shown = [each for each in sensors.values() if each.failed or each.tag in roles]
    return Drawing(title, sheet, list(valves.values()), shown, lines)


def _router(sheet: Flowsheet, valves: Collection[Instrument], sensors: Collection[Instrument]) -> Router:
    router = Router(sheet.size)
    for unit in sheet.units:
        router.avoid(*unit.box)
    for stream in sheet.streams:
        router.occupy(stream.points)
    names = [(x.label, x.name) for x in sheet.units] + [(x.label, x.name) for x in sheet.streams]
    labels = [(place, LETTER_WIDTH * len(name)) for place, name in names if place]
    for (x, y), width in (*labels, *((valve.label, valve.width - GRID) for valve in valves)):
        router.avoid(x - width / 2, y - 9, width, 18)
    for valve in valves:
        router.avoid(valve.at[0] - GRID, valve.at[1] - GRID, 2 * GRID, 2 * GRID)
        router.avoid(*valve.port, 0, 0)
    for sensor in sensors:
        router.avoid(sensor.at[0] - sensor.width / 2, sensor.at[1] - GRID, sensor.width, _TAG_HEIGHT)
        router.clear_around(sensor.at, sensor.width)
        router.occupy([sensor.at, sensor.port])
    return router


def _up_to(points: list[Point], sensor: Instrument) -> list[Point]:
    """The path, ended at the edge of the sensor's tag so that its arrow shows."""
    (x, y), reach = sensor.at, sensor.width // 2
    while len(points) > 2 and abs(points[-2][0] - x) <= reach and abs(points[-2][1] - y) <= GRID:
        points = points[:-1]
    last_x, last_y = points[-2]
    return [*points[:-1], (min(max(last_x, x - reach), x + reach), min(max(last_y, y - GRID), y + GRID))]
