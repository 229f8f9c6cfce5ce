"""bumpless list"""

from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import AsJson
from bumpless.cli.printing import print_json, say
from bumpless.model.errors import choose

_TOPICS = ("plants", "structures", "scenarios", "studies", "signals", "faults")
_OVERVIEW = ("plants", "structures", "scenarios", "studies")


def command(
    topic: Annotated[str | None, Argument(metavar="[TOPIC]", help=f"One of {', '.join(_TOPICS)}.")] = None,
    plant: Annotated[str | None, Option(metavar="NAME|FILE", help="Only what belongs to this plant.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the built-in plants, structures, scenarios, studies, signals or faults."""
    topics = _OVERVIEW if topic is None else (choose("topic", topic, _TOPICS),)

    from bumpless.cli import listings
    from bumpless.scenarios.catalogue import is_plant_path, plant_names

    only = plant if plant is None or is_plant_path(plant) else choose("plant", plant, plant_names())
    of_plant = {
        "plants": listings.plant_rows,
        "structures": listings.structure_rows,
        "signals": listings.signal_rows,
    }
    found = {}
    for each in topics:
        if each in of_plant:
            names = [only] if only else plant_names()
            found[each] = [row for name in names for row in of_plant[each](bl.load_plant(name))]
        elif each == "faults":
            found[each] = listings.fault_rows()
        else:
            found[each] = listings.scenario_rows(only, studies=each == "studies")
    if as_json:
        print_json(found)
        return
    for each, rows in found.items():
        listings.print_rows(each.capitalize(), rows, without="plant" if only else "")
        if not rows:
            say(f"There are no built-in {each} here.")
