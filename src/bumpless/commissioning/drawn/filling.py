"""Gives a campaign's scenarios the medians of their draws, and each run its own values.

An entry with draws remembers them, so they follow a fault into any scenario that it is copied to.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

from pydantic import Field

from bumpless.model.errors import at_place
from bumpless.model.spec import Spec, as_number
from bumpless.model.units import parse_amount
from bumpless.reconfig.fault_kinds import PreparedFault
from bumpless.reconfig.faults import Fault
from bumpless.scenarios.changes import Disturbance, SetPoint
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.preparation import PreparedRun, prepare
from bumpless.studies.draws import NORMAL_REACH, Draw

Entry = TypeVar("Entry", Fault, Disturbance, SetPoint)
_LISTS = ("faults", "disturbances", "setpoints")


class _AtMedians(Spec):
    """An entry that has the medians of its draws as its values."""

    plain: ClassVar[type[Spec]]
    draws: tuple[tuple[str, Any, Any], ...] = Field(default=(), exclude=True, repr=False)
    """The key, median and `Draw` of each."""

    def replace(self, **changes: Any) -> Self:
        """A value that is stated anew is no longer drawn."""
        return super().replace(**changes, draws=[each for each in self.draws if each[0] not in changes])


class _Fault(_AtMedians, Fault):
    plain = Fault


class _Disturbance(_AtMedians, Disturbance):
    plain = Disturbance


class _SetPoint(_AtMedians, SetPoint):
    plain = SetPoint


class _Site(NamedTuple):
    """Where a draw goes in a scenario."""

    field: str
    position: int | None
    """In the field's list, if it is one."""
    key: str | None
    draw: Draw


def at_medians(kind: type[Entry], values: Mapping[str, Any]) -> Entry:
    """The entry with these values, of which any may be a `Draw`."""
    entry = kind(**medians(values))
    if draws := [(key, getattr(entry, key), x) for key, x in values.items() if isinstance(x, Draw)]:
        remembering = next(each for each in (_Fault, _Disturbance, _SetPoint) if each.plain is kind)
        return cast(Entry, remembering(**medians(values), draws=draws))
    return entry


def medians(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value.median if isinstance(value, Draw) else value for key, value in values.items()}


class CampaignDraws:
    """Reads the draws of one campaign, and fills them in. A value that a caller has changed stays."""

    def __init__(
        self, seed: int, time_unit: str, parameters: Mapping[str, Any], diagnosis_delay: Any
    ) -> None:
        self._seed, self._time_unit = seed, time_unit
        self._parameters = self.read_all(parameters, "parameters")
        self._delay = self.read(diagnosis_delay, "diagnosis_delay")
        self.settings = medians({"diagnosis_delay": self._delay}) | {"parameters": medians(self._parameters)}
        """The medians of the values that hold for every trial."""
        self._initial: dict[str, dict[bool, Mapping[str, Any]]] = {}
        """By a scenario's name, and whether it is one for faults."""

    def read(self, written: Any, place: str) -> Any:
        """A `Draw`, or else the value itself."""
        return Draw(written, place, self._time_unit) if isinstance(written, dict) else written

    def read_all(self, table: Mapping[str, Any], place: str) -> dict[str, Any]:
        return {key: self.read(written, f"{place}.{key}") for key, written in table.items()}

    def situation(self, written: Mapping[str, Any], place: str, *, for_faults: bool) -> dict[str, Any]:
        """The keys that a scenario of the campaign states, at their medians."""

        def entries(key: str, kind: type[Entry]) -> list[Entry]:
            return [
                at_medians(kind, self.read_all(x, f"{place}.{key}.{number}")) if isinstance(x, dict) else x
                for number, x in enumerate(written[key], start=1)
            ]

        initial = self.read_all(written["initial"], f"{place}.initial")
        self._initial.setdefault(written["name"], {})[for_faults] = initial
        return {
            **written,
            "initial": medians(initial),
            "disturbances": entries("disturbances", Disturbance),
            "setpoints": entries("setpoints", SetPoint),
        }

    def of_run(self, scenario: Scenario, run: int) -> Scenario:
        values = {site: site.draw.of_run(self._seed, run) for site in self._sites(scenario)}
        return _filled(scenario, values, run)

    def any_in(self, scenario: Scenario) -> bool:
        return any(self._sites(scenario))

    def extreme_runs(self, scenario: Scenario, *fields: str) -> list[PreparedRun]:
        """The scenario with each draw in these fields at each of its ends. It raises if one is impossible."""
        sites = [site for site in self._sites(scenario) if site.field in fields]
        spans = [
            (start, end)
            for start, end in itertools.product(sites, sites)
            if (start.key, end.key) == ("at", "until") and start[:2] == end[:2]
        ]
        runs = []
        for group in [*((site,) for site in sites), *spans]:
            for ends in itertools.product(*(site.draw.ends for site in group)):
                values = dict(zip(group, ends, strict=True))
                with at_place(" and ".join(_reaching(site.draw, end) for site, end in values.items())):
                    runs.append(prepare(_filled(scenario, values, scenario.run)))
        return runs

    def _sites(self, scenario: Scenario) -> Iterator[_Site]:
        for field in _LISTS:
            for position, entry in enumerate(getattr(scenario, field)):
                for key, median, draw in getattr(entry, "draws", ()):
                    if getattr(entry, key) == median:
                        yield _Site(field, position, key, draw)
        alike, has_faults = self._initial.get(scenario.name, {}), bool(scenario.faults)
        initial = alike.get(has_faults, alike.get(not has_faults, {}))
        for field, table in (("parameters", self._parameters), ("initial", initial)):
            for key, draw in table.items():
                if isinstance(draw, Draw) and getattr(scenario, field).get(key) == as_number(draw.median):
                    yield _Site(field, None, key, draw)
        if isinstance(self._delay, Draw) and scenario.diagnosis_delay == self._delay.median:
            yield _Site("diagnosis_delay", None, None, self._delay)


def _filled(scenario: Scenario, values: Mapping[_Site, Any], run: int) -> Scenario:
    update: dict[str, Any] = {"run": run}
    for (field, position, key, _), value in values.items():
        present = update.get(field, getattr(scenario, field))
        if key is None:
            update[field] = value if isinstance(value, str) else as_number(value)
        elif position is None:
            update[field] = present | {key: as_number(value)}
        else:
            entry = present[position]
            stated = {name: getattr(entry, name) for name in entry.model_fields_set - {"draws"}}
            plain = getattr(entry, "plain", type(entry))(**stated | {key: value})
            update[field] = (*present[:position], plain, *present[position + 1 :])
    return scenario.model_copy(update=update)


def _reaching(draw: Draw, end: Any) -> str:
    remedy = " (add within to truncate it)" if draw.is_unbounded else ""
    return f"{draw.place} can draw {end if isinstance(end, str) else format(end, 'g')}{remedy}"


def with_extreme_sizes(runs: Sequence[PreparedRun]) -> list[int]:
    """Among the runs of one trial, the positions of those with the least and the most of each drawn size."""

    def sizes(run: PreparedRun) -> Iterator[float]:
        yield from (fault.size or 0.0 for fault in run.faults)
        yield from run.parameters.values()
        yield from (x.value or parse_amount(x.change or 0.0, 1.0) for x in run.changes)

    varying = (each for each in zip(*map(sizes, runs), strict=False) if min(each) < max(each))
    return sorted({each.index(end(each)) for each in varying for end in (min, max)})


def with_its_range(fault: Fault, extremes: Sequence[PreparedFault]) -> str:
    """A fault's description. `extremes` are that fault at its medians, and then at the ends of its draws."""
    draws, texts = {key: draw for key, _, draw in getattr(fault, "draws", ())}, {}
    for name, draw in (("size", draws.get("value", draws.get("offset"))), ("jump", draws.get("jump"))):
        if draw:
            middle, *ends = (getattr(each, name) for each in extremes)
            if draw.is_unbounded:
                texts[name] = f"{middle:.4g} ± {(max(ends) - middle) / NORMAL_REACH:.4g}"
            else:
                texts[name] = f"{min(ends):.4g} to {max(ends):.4g}"
    return extremes[0].describe(**texts)
