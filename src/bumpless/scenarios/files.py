"""Loads scenario files, and folds the files that they name into them."""

import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from bumpless.model.errors import InputError, at_place, unknown
from bumpless.model.file_kinds import BULK_OF_A_PLAN
from bumpless.model.files import PathLike, user_path
from bumpless.model.toml import read_toml
from bumpless.reconfig.diagnosis.entry import with_models_read
from bumpless.reconfig.spares import joined, spares_of
from bumpless.scenarios.catalogue import builtin_scenarios, is_plant_path, load_plant
from bumpless.scenarios.scenario import Definitions, Scenario
from bumpless.scenarios.series import with_file_read

MAX_INCLUDE_DEPTH = 20
EVIDENCE = "evidence"
"""The table of a plan file that is for reports only."""
WithDefinitions = TypeVar("WithDefinitions", bound=Definitions)


def load_scenario(source: PathLike) -> Scenario:
    """The scenario in a TOML file, or the built-in one of this name. It needs no other file afterwards."""
    path = find_scenario(source)
    content = read_toml(path)
    with at_place(source):
        if any(key.lower() == "runs" for key in content):
            raise InputError('it has "runs", so it is a study; use the study command, or load_study')
        if any(key.lower() == "time_unit" for key in content):
            raise InputError(f'it is a plant; write a scenario with plant = "{path.name}" and a duration')
        scenario = Scenario(**with_plant_read(named_after(path, content), path.parent))
        return self_contained(scenario, path.parent, (path.resolve(),))


def with_plant_read(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A file's content, with the plant in place of a plant file's path, which is relative to `folder`."""
    keys = [key for key in content if key.lower() == "plant" and is_plant_path(content[key])]
    return content | {key: load_plant(user_path(content[key].strip(), folder)) for key in keys}


def find_scenario(source: PathLike) -> Path:
    """The file at this path, or else that of the built-in scenario of this name."""
    path = user_path(source)
    builtin = {name.casefold(): file for name, file in builtin_scenarios().items()}
    try:
        if path.is_file():
            return path
        if str(source).strip().casefold() in builtin:
            return builtin[str(source).strip().casefold()]
        if path.suffix or path.exists() or len(path.parts) > 1:
            return path  # reading it tells what is wrong
    except OSError:
        return path
    raise unknown("file or built-in scenario", source, builtin_scenarios())


def named_after(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    """A file's content, with the file's name as its name unless it states one."""
    return content if any(key.lower() == "name" for key in content) else {"name": path.stem} | content


def self_contained(scenario: Scenario, folder: Path = Path(), within: tuple[Path, ...] = ()) -> Scenario:
    """The scenario with its included files and its CSV series, which are relative to `folder`, read in."""
    scenario = with_includes(scenario, folder, within)
    for key in ("disturbances", "setpoints"):
        entries = list(getattr(scenario, key))
        if any(isinstance(entry.series, str) for entry in entries):
            for number, entry in enumerate(entries):
                with at_place(f"{key} #{number + 1}"):
                    entries[number] = with_file_read(entry, scenario.plant, folder)
            scenario = scenario.model_copy(update={key: tuple(entries)})
    return scenario


def stored_evidence(content: dict[str, Any]) -> dict[str, Any]:
    """The evidence in the content of a plan file, as plain data. It is empty for any other file."""
    with suppress(LookupError, TypeError, ValueError, RecursionError):
        evidence = content[EVIDENCE]
        return dict(json.loads(evidence["json"]) if "json" in evidence else evidence)  # JSON in format 1
    return {}


def warn_of_partial_plan(name: str) -> None:
    warnings.warn(
        f"{name} is a partial plan: harden was interrupted or ran out of time, so some faults may lack a "
        "rule; the same harden command completes it, and the plan's report shows what it covers",
        stacklevel=3,
    )


def with_includes(own: WithDefinitions, folder: Path, within: tuple[Path, ...] = ()) -> WithDefinitions:
    """Its own definitions, with their models read, and those of the files that it includes. Its own win."""
    if own.diagnosers:
        own = own.model_copy(update={"diagnosers": with_models_read(own.diagnosers, folder)})
    if fitted := spares_of(getattr(own, "plant", "")):  # a stored result knows its plant without them
        own = own.model_copy(update={"spares": joined(fitted, own.spares)})
    if not own.include:
        return own
    structures, rules, spares = dict(own.structures), list(own.reconfigure), list(own.spares)
    diagnosers, seen = list(own.diagnosers), set(within)
    origins: dict[str, Path] = {}

    def take(path: Path, chain: tuple[Path, ...]) -> None:
        if path.resolve() in chain:
            cycle = " → ".join(file.name for file in (*chain, path))
            raise InputError(f"the includes form a cycle, {cycle}; remove one of them")
        if len(chain) > MAX_INCLUDE_DEPTH:
            raise InputError(f"includes may be nested {MAX_INCLUDE_DEPTH} deep; merge some of the files")
        if path.resolve() in seen:
            return
        seen.add(path.resolve())
        content = read_toml(path, skip=BULK_OF_A_PLAN)
        if not stored_evidence(content).get("complete", True):
            warn_of_partial_plan(str(path))
        content.pop(EVIDENCE, None)
        with at_place(path):
            included = Definitions(**content)
            diagnosers.extend(
                x for x in with_models_read(included.diagnosers, path.parent) if x not in diagnosers
            )
        for name, structure in included.structures.items():
            taken = next((other for other in structures if other.casefold() == name.casefold()), None)
            if taken is None:
                structures[name], origins[name] = structure, path
            elif taken in origins and structures[taken] != structure:
                raise InputError(
                    f'both {origins[taken]} and {path} define the structure "{name}"; rename one'
                )
        rules.extend(included.reconfigure)
        spares.extend(included.spares)
        for name in included.include:
            take(user_path(name, path.parent), (*chain, path.resolve()))

    with at_place("include"):
        for name in own.include:
            take(user_path(name, folder), within)
    gathered = {"structures": structures, "reconfigure": rules, "spares": joined(spares)}
    return own.replace(include=(), **gathered, diagnosers=diagnosers)
