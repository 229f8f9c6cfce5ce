"""Expands a study's sweeps into cases, and folds the files that a case names into it."""

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bumpless.model.errors import InputError, at_place
from bumpless.model.files import user_path
from bumpless.model.plant import Plant, fold_name
from bumpless.reconfig.diagnosis.pca import PCA
from bumpless.reconfig.spares import joined, spares_of, with_spares
from bumpless.scenarios.changes import Disturbance
from bumpless.scenarios.files import with_includes
from bumpless.scenarios.scenario import Definitions
from bumpless.scenarios.series import with_file_read
from bumpless.studies.results.records import Case
from bumpless.studies.variations import CHOICE, EACH, Place, children, dotted, options, variation

MAX_CASES = 10_000
ONLY_CASE = "all runs"
_SIGNAL_KEYS = {
    ("faults", "target"),
    ("failures", "target"),
    ("disturbances", "name"),
    ("setpoints", "signal"),
}


@dataclass(frozen=True)
class _Pick:
    """One value of one sweep."""

    path: str
    label: str
    value: float | str


def expand(values: dict[str, Any], plant: Plant, folder: Path) -> tuple[Case, ...]:
    """Every combination of the sweeps' values. The last sweep changes fastest."""
    if _varies(values.get("spares"), ("spares",)):
        raise InputError(
            "spares hold for the whole study; list them all, and vary the structure that uses them"
        )
    plant = with_spares(plant, values.get("spares", ()))
    cases = []
    for picks, scenario in _variants(_with_tags(values, (), plant), (), plant.time_unit):
        label = ", ".join(pick.label for pick in picks) or ONLY_CASE
        scenario = _with_files(_with_includes(scenario, folder), (), plant, folder)
        cases.append(Case(label, {pick.path: pick.value for pick in picks}, scenario))
    return _with_all_spares(cases, plant)


def _varies(node: Any, place: Place) -> bool:
    return bool(variation(node, place)) or any(_varies(x, inner) for _, x, inner in children(node, place))


def _with_all_spares(cases: list[Case], plant: Plant) -> tuple[Case, ...]:
    """Each case gets the spares that any includes, so that all have the same columns and one kernel."""
    listed = joined(*(Definitions(spares=case.scenario.get("spares", ())).spares for case in cases))
    spares = [spare.to_dict() for spare in spares_of(with_spares(plant, listed))]
    return tuple(replace(x, scenario={**x.scenario, "spares": spares}) if spares else x for x in cases)


def _with_tags(node: Any, place: Place, plant: Plant, varied: bool = False) -> Any:
    """`node` with each signal that is drawn or swept in its one spelling, which labels then show."""
    if isinstance(node, str):
        names_a_signal = varied and (place[0], place[-1].lower()) in _SIGNAL_KEYS
        return plant.spellings.get(fold_name(node), node) if names_a_signal else node
    found = variation(node, place)
    if found and found[0] in (EACH, CHOICE):
        kind, keys = found
        inside = [_with_tags(value, place, plant, True) for _, value, _ in children(keys[kind], place)]
        return keys | {kind: _refilled(keys[kind], inside)}
    if found:
        return node
    return _refilled(node, [_with_tags(x, inner, plant, varied) for _, x, inner in children(node, place)])


def _refilled(node: Any, inside: list[Any]) -> Any:
    """A table or list like `node`, with these values in it. Anything else stays as it is."""
    if isinstance(node, dict):
        return dict(zip(node, inside, strict=True))
    return inside if isinstance(node, list) else node


def _variants(node: Any, place: Place, time_unit: str) -> list[tuple[tuple[_Pick, ...], Any]]:
    found = variation(node, place)
    if found and found[0] == EACH:
        return _swept(found[1][EACH], place, time_unit)
    if found and found[0] == CHOICE:
        with at_place(dotted(place)):
            offered = options(found[1][CHOICE], CHOICE, time_unit).values
        if any(_variants(value, place, time_unit)[0][0] for value in offered):
            raise InputError(f"{dotted(place)}: a sweep cannot be inside a choice; put the choice inside it")
    if found or not isinstance(node, dict | list):
        return [((), node)]
    parts = [_variants(value, inner, time_unit) for _, value, inner in children(node, place)]
    _check_count(math.prod(map(len, parts)))
    variants = []
    for combination in itertools.product(*parts):
        picks = tuple(pick for some, _ in combination for pick in some)
        variants.append((picks, _refilled(node, [value for _, value in combination])))
    return variants


def _swept(written: object, place: Place, time_unit: str) -> list[tuple[tuple[_Pick, ...], Any]]:
    with at_place(dotted(place)):
        offered = options(written, EACH, time_unit)
        if len(set(offered.labels)) < len(offered.labels):
            raise InputError("each has the same value twice; remove one, and use runs for repeats")
    variants = []
    for index, (value, label) in enumerate(zip(offered.values, offered.labels, strict=True)):
        shown = label if offered.self_explaining else f"{dotted(place)} = {label}"
        pick = _Pick(dotted(place), shown, offered.numbers[index] if offered.numbers else label)
        variants += [((pick, *inner), each) for inner, each in _variants(value, place, time_unit)]
        _check_count(len(variants))
    return variants


def _check_count(cases: int) -> None:
    if cases > MAX_CASES:
        raise InputError(
            f"the sweeps make at least {cases:,} cases, and the limit is {MAX_CASES:,}; draw some instead"
        )


def _with_includes(scenario: dict[str, Any], folder: Path) -> dict[str, Any]:
    """As in a scenario, its own structures and rules come before the included ones."""
    scenario = dict(scenario)
    names = scenario.pop("include", [])
    if not names:
        return scenario
    if isinstance(names, dict):
        raise InputError("include can be swept with each, but not drawn; draw the structure or rule instead")
    included = with_includes(Definitions(include=names), folder).to_dict()
    own = scenario.get("structures", {})
    if isinstance(own, dict):
        taken = {name.casefold() for name in own}
        further = {
            name: x for name, x in included.get("structures", {}).items() if name.casefold() not in taken
        }
        scenario["structures"] = own | further
    if spares := included.get("spares"):
        scenario["spares"] = [*scenario.get("spares", ()), *spares]
    for key, what in (("reconfigure", "rules"), ("diagnosers", "diagnosers")):
        if entries := included.get(key):
            if not isinstance(scenario.setdefault(key, []), list):
                raise InputError(f"included {what} join {key}, so it must be a list; draw inside its entries")
            scenario[key] = scenario[key] + entries
    return scenario


def _with_files(node: Any, place: Place, plant: Plant, folder: Path, table: Any = None) -> Any:
    """`node`, a part of `table`, with each series and each diagnoser's model in place of its file's name."""
    in_series = bool(place) and place[-1].lower() == "series" and place[0] in ("disturbances", "setpoints")
    in_model = bool(place) and place[-1].lower() == "model" and place[0] == "diagnosers"
    found = variation(node, place)
    if found and found[0] == CHOICE:
        offered = options(found[1][CHOICE], CHOICE, plant.time_unit)
        read = [_with_files(value, place, plant, folder, table) for value in offered.values]
        if read == offered.values:
            return node
        distinct = len(set(offered.labels)) == len(read)
        return found[1] | {CHOICE: dict(zip(offered.labels, read, strict=True)) if distinct else read}
    if in_series and isinstance(node, str):
        fixed = {str(key).lower(): value for key, value in table.items() if isinstance(value, str)}
        with at_place(dotted(place)):
            name = fixed.get("name") or fixed.get("signal", "")
            entry = Disturbance(name=name, series=node, through=fixed.get("through"))
            return with_file_read(entry, plant, folder).to_dict()["series"]
    if in_model and isinstance(node, str):
        with at_place(dotted(place)):
            return PCA.load(user_path(node, folder)).to_dict()
    if found or in_series or in_model or not isinstance(node, dict | list):
        return node
    inside = [_with_files(value, inner, plant, folder, node) for _, value, inner in children(node, place)]
    return _refilled(node, inside)
