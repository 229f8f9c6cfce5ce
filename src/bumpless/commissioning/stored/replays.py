"""Stores a trial's scenario as what differs from the campaign and the plan, and each structure once.

What is taken from the campaign here is part of the plan's format, so a change needs a new version.
"""

import itertools
import json
from typing import Any

from bumpless.controllers.structure import Structure
from bumpless.model.errors import at_place

Table = dict[str, Any]
_OF_THE_CAMPAIGN = (
    *("plant", "structure", "seed", "noise", "mode", "period"),
    *("diagnosis_delay", "diagnosers", "parameters", "spares", "start"),
)
_AT_DEFAULT = "at_default"
"""Lists the keys that the campaign sets and the scenario does not."""


class StructureShelf:
    """The plan's structures, and the others that its evidence needs, each under one label."""

    def __init__(self, of_plan: Table, others: Table | None = None) -> None:
        self.others = dict(others or {})
        self._all = self.others | of_plan
        self._labels = {json.dumps(x, default=str): label for label, x in self._all.items()}
        self._free = (x for x in map("other-{}".format, itertools.count(1)) if x not in of_plan)
        self._built: dict[str, Structure] = {}

    def label(self, structure: Table) -> str:
        """A structure that is not there yet joins `others`."""
        if (key := json.dumps(structure)) not in self._labels:
            label = self._labels[key] = next(self._free)
            self.others[label] = structure
        return self._labels[key]

    def structure(self, label: str) -> Structure:
        if label not in self._built:
            with at_place(f'structure "{label}"'):
                self._built[label] = Structure(**self._all[label])
        return self._built[label]

    def listed(self, structures: Table) -> list[str | Table]:
        """The names of some structures, with a label for each that is not the plan's of that name."""
        return [
            name if self._all.get(name) == each else {"name": name, "is": self.label(each)}
            for name, each in structures.items()
        ]

    def named(self, listed: list[str | Table]) -> dict[str, Structure]:
        pairs = ((x, x) if isinstance(x, str) else (x["name"], x["is"]) for x in listed)
        return {name: self.structure(label) for name, label in pairs}


class ShortReplays:
    """Shortens the scenarios of a plan's trials, and makes them whole again."""

    def __init__(self, campaign: Table, rules: list[Table], shelf: StructureShelf) -> None:
        self._settings = {key: campaign[key] for key in _OF_THE_CAMPAIGN if key in campaign}
        situations = (*campaign.get("scenarios", ()), *campaign.get("fault_scenarios", ()))
        self._situations = {each["name"]: each for each in situations if isinstance(each, dict)}
        self._rules, self._shelf = rules, shelf

    def shortened(self, trial: Table) -> Table:
        replay = {"name": ""} | trial["replay"]
        usual = self._usual(replay["name"])
        short = {} if replay["name"] == trial["name"] else {"name": replay["name"]}
        short |= {key: value for key, value in replay.items() if usual.get(key) != value}
        if unset := [key for key in usual if key not in replay]:
            short[_AT_DEFAULT] = unset
        if "structures" in short:
            short["structures"] = self._shelf.listed(short["structures"])
        if "reconfigure" in short:
            rules = self._rules
            short["reconfigure"] = [rules.index(x) + 1 if x in rules else x for x in short["reconfigure"]]
        for key, at, series in _series_in(usual, short):
            if short[key][at].get("series") == series:
                short[key] = _with_series(short[key], at, [])
        return trial | {"replay": short}

    def whole(self, trial: Table) -> Table:
        replay: Table = dict(trial["replay"])
        usual, unset = self._usual(str(replay.get("name", trial["name"]))), replay.pop(_AT_DEFAULT, ())
        if "structures" in replay:
            replay["structures"] = self._shelf.named(replay["structures"])
        if "reconfigure" in replay:
            rules = dict(enumerate(self._rules, start=1))
            replay["reconfigure"] = [rules[x] if isinstance(x, int) else x for x in replay["reconfigure"]]
        for key, at, series in _series_in(usual, replay):
            if replay[key][at].get("series") == []:
                replay[key] = _with_series(replay[key], at, series)
        return trial | {"replay": {key: x for key, x in usual.items() if key not in unset} | replay}

    def _usual(self, name: str) -> Table:
        return self._settings | self._situations.get(name, {"name": name})


def _series_in(usual: Table, replay: Table) -> list[tuple[str, int, Any]]:
    """The campaign's time series in the lists that a replay states again, as it does if a time is drawn."""
    return [
        (key, at, entry["series"])
        for key in ("disturbances", "setpoints")
        for at, entry in enumerate(usual.get(key, [])[: len(replay.get(key, ()))])
        if "series" in entry
    ]


def _with_series(entries: list[Table], at: int, series: Any) -> list[Table]:
    return [*entries[:at], entries[at] | {"series": series}, *entries[at + 1 :]]
