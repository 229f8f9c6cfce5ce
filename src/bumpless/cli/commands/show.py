"""bumpless show"""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import AsJson
from bumpless.cli.printing import print_json
from bumpless.model.errors import InputError, at_place, unknown
from bumpless.model.files import is_file


def command(
    name: Annotated[
        str, Argument(metavar="NAME|FILE", help="A plant, structure, scenario, study, or stored results.")
    ],
    plant: Annotated[
        str | None, Option(metavar="NAME|FILE", help="The plant whose structure is meant.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Describe a plant, a structure, a scenario, a study or stored results.

    A scenario or study is printed as TOML: save it, change it and run it.
    """
    from bumpless.cli import listings
    from bumpless.controllers.library import builtin_structures
    from bumpless.model.toml import read_toml
    from bumpless.results.storage import is_stored, stored_kind
    from bumpless.scenarios.catalogue import builtin_scenarios, builtin_studies, plant_names

    def among(choices: Iterable[str]) -> str | None:
        return next((choice for choice in choices if choice.casefold() == name.strip().casefold()), None)

    if is_stored(name):
        return (_show_stored_study if stored_kind(name) == "study" else _show_run)(name, as_json)
    if is_file(name) and "time_unit" in map(str.lower, read_toml(name)):
        return listings.show_plant(_checked_whole(Path(name)), as_json)
    files = [*builtin_scenarios(), *builtin_studies()]
    if is_file(name) or any(mark in name for mark in "./\\") or (among(files) and not plant):
        return _show_scenario(name, as_json)
    if among(plant_names()):
        return listings.show_plant(bl.load_plant(name), as_json)
    plants = [bl.load_plant(each) for each in ([plant] if plant else plant_names())]
    owners = [(each, found) for each in plants if (found := among(builtin_structures(each)))]
    if len(owners) > 1:
        flags = " or ".join(f"--plant {owner.name}" for owner, _ in owners)
        raise InputError(f'several plants have a structure "{name}"; add {flags}')
    if owners:
        return listings.show_structure(*owners[0], as_json)
    if among(files):
        return _show_scenario(name, as_json)
    structures = [structure for each in plants for structure in builtin_structures(each)]
    raise unknown("plant, structure, scenario or file", name, [*plant_names(), *structures, *files])


def _checked_whole(path: Path) -> "bl.Plant":
    """The plant in a file, once the tables that are otherwise read on use have been checked too."""
    from bumpless.commissioning.campaign import usual_campaign
    from bumpless.controllers.library import builtin_structures, resolve_structure
    from bumpless.design.dynamics.plant_defaults import design_defaults
    from bumpless.reconfig.diagnosis.valves import known_flows
    from bumpless.reports.html.flowsheet import own_flowsheet

    plant = bl.load_plant(path)
    for name in builtin_structures(plant):
        with at_place(plant.file and plant.file.place("structures", name)):
            resolve_structure(plant, name)
    for read in (design_defaults, usual_campaign, known_flows, own_flowsheet):
        read(plant)
    return plant


def _show_run(path: str, as_json: bool) -> None:
    from bumpless.cli import runs

    run = bl.load_run(path)
    if as_json:
        print_json({"kind": "run"} | runs.run_as_json(run))
    else:
        runs.print_run(run)


def _show_stored_study(path: str, as_json: bool) -> None:
    from bumpless.cli.studies import as_data, print_study
    from bumpless.studies.stored import load_with_warnings

    result = load_with_warnings(path)
    if as_json:
        print_json({"kind": "study results"} | as_data(result))
    else:
        print_study(result)


def _show_scenario(source: str, as_json: bool) -> None:
    from bumpless.model.toml import read_toml
    from bumpless.scenarios.catalogue import builtin_studies

    keys = map(str.lower, read_toml(source)) if is_file(source) else ()
    is_study = "runs" in keys or (not is_file(source) and source.strip().casefold() in builtin_studies())
    kind, scenario = ("study", bl.load_study(source)) if is_study else ("scenario", bl.load_scenario(source))
    if as_json:
        content = scenario.to_dict()
        print_json({"kind": kind, "name": content.get("name", ""), kind: content})
    else:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8, whatever the console's code page
        print(scenario.to_toml(), end="")
