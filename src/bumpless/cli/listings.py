"""What is built in, as `list` and `show` print it."""

import math
from collections.abc import Sequence
from typing import Any

from bumpless.cli.printing import print_json, print_table, say
from bumpless.controllers.library import builtin_structures, resolve_structure
from bumpless.model.aspects import split_aspect
from bumpless.model.plant import Plant
from bumpless.model.signals import State
from bumpless.model.toml import read_toml
from bumpless.reconfig.fault_kinds import FAULT_KINDS
from bumpless.results.wording import spelt_out
from bumpless.scenarios.catalogue import builtin_scenarios, builtin_studies, is_builtin

Row = dict[str, Any]

_MOST_STATES_SHOWN = 100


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
        {"name": name, "part": kind.acts_on, "description": kind.description}
        for name, kind in FAULT_KINDS.items()
    ]


def print_rows(title: str, rows: Sequence[Row], without: str = "") -> None:
    keys = [key for key in (rows[0] if rows else ()) if key != without]
    cells = [[(row[keys[0]], "cyan"), *(row[key] for key in keys[1:])] for row in rows]
    print_table([key.replace("_", " ") for key in keys], cells, title=title, digits=5)


def show_structure(plant: Plant, name: str, as_json: bool) -> None:
    description, blocks = builtin_structures(plant)[name].description, resolve_structure(plant, name)
    if as_json:
        loops = [{"kind": type(x).__name__.lower(), "moves": x.output, **x.to_dict()} for x in blocks]
        facts = {"name": name, "plant": plant.name, "description": description}
        print_json({"kind": "structure", **facts, "loops": loops})
        return

    def in_words(signal: str) -> str:
        tag, suffix = split_aspect(signal)
        words = plant.signals[tag].name if tag in plant.signals else tag
        return spelt_out(words) + (" set point" if suffix else "")

    say(f"{name}, a structure of {plant.name}", "bold")
    say(description)
    rows = [[x.describe(), " → ".join(map(in_words, (*x.inputs[:1], x.output)))] for x in blocks]
    title = f"Loops, in the order in which they run (bare times are in {plant.time_unit})"
    print_table(["", ""], rows, title=title)


def show_plant(plant: Plant, as_json: bool) -> None:
    [facts] = plant_rows(plant)
    limits = [
        {
            "signal": limit.signal,
            "low": limit.low if math.isfinite(limit.low) else None,
            "high": limit.high if math.isfinite(limit.high) else None,
            "action": "shutdown" if limit.trips else "alarm",
            "description": limit.description,
        }
        for limit in plant.limits
    ]
    parts = {
        "signals": signal_rows(plant),
        "limits": limits,
        "structures": structure_rows(plant),
        "scenarios": scenario_rows(plant.name) if is_builtin(plant) else [],
    }
    states = [state.tag for state in plant.states]
    if as_json:
        print_json({"kind": "plant", **facts, "modes": list(plant.modes), "state_tags": states, **parts})
        return
    say(f"{plant.name}: {plant.title}", "bold")
    say(f"{len(plant.states)} states; time in {plant.time_unit}; operating modes: {', '.join(plant.modes)}")
    for title, rows in parts.items():
        print_rows(title.capitalize(), rows, without="plant")
    if states:
        shown = (
            states
            if len(states) <= _MOST_STATES_SHOWN
            else [*states[: _MOST_STATES_SHOWN - 1], "…", states[-1]]
        )
        say(f"\nStates: {', '.join(shown)}")
