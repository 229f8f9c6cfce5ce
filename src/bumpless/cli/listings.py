"""What is built in, as rows of plain data for `list` and `show`."""

from collections.abc import Sequence
from typing import Any

from bumpless.cli.printing import print_table
from bumpless.controllers.library import builtin_structures
from bumpless.model.plant import Plant
from bumpless.model.signals import State
from bumpless.model.toml import read_toml
from bumpless.reconfig.fault_kinds import FAULT_KINDS
from bumpless.scenarios.catalogue import builtin_scenarios, builtin_studies

Row = dict[str, Any]


def plant_rows(plant: Plant) -> list[Row]:
    sizes = {part: len(getattr(plant, part)) for part in ("states", "inputs", "outputs", "disturbances")}
    return [{"name": plant.name, "title": plant.title, "time_unit": plant.time_unit, **sizes}]


def structure_rows(plant: Plant) -> list[Row]:
    structures = builtin_structures(plant).items()
    return [{"name": name, "plant": plant.name, "description": each.description} for name, each in structures]


def signal_rows(plant: Plant) -> list[Row]:
    """Every signal that a scenario can name, which leaves out the states."""
    point = plant.operating_point()
    return [
        {
            "tag": tag,
            "plant": plant.name,
            "kind": type(signal).__name__.lower(),
            "name": signal.name,
            "nominal": point[tag],
            "unit": signal.unit,
        }
        for tag, signal in plant.signals.items()
        if not isinstance(signal, State)
    ]


def scenario_rows(plant: str | None, *, studies: bool = False) -> list[Row]:
    paths = builtin_studies() if studies else builtin_scenarios()
    files = {name: read_toml(path) for name, path in paths.items()}
    return [
        {"name": name, "plant": content["plant"], "description": content.get("description", "").strip()}
        for name, content in files.items()
        if plant in (None, content["plant"])
    ]


def fault_rows() -> list[Row]:
    return [
        {"name": name, "part": kind.part, "description": kind.description}
        for name, kind in FAULT_KINDS.items()
    ]


def print_rows(title: str, rows: Sequence[Row], without: str = "") -> None:
    keys = [key for key in (rows[0] if rows else ()) if key != without]
    cells = [[(row[keys[0]], "cyan"), *(row[key] for key in keys[1:])] for row in rows]
    print_table([key.replace("_", " ") for key in keys], cells, title=title, digits=5)
