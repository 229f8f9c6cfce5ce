"""The JSON of a validation, and of the evidence in a plan of format 1."""

import json
from collections.abc import Iterator
from typing import Any

from bumpless.model.errors import InputError
from bumpless.scenarios.catalogue import load_plant


def with_plant_once(content: dict[str, Any]) -> dict[str, Any]:
    """The content, changed so that the campaign holds a plant file, and each trial only names it."""
    for scenario in _replays(content):
        if isinstance(scenario["plant"], dict):
            scenario["plant"] = scenario["plant"]["name"]
    return content


def parsed(text: str) -> dict[str, Any]:
    """The content, with the campaign's plant file back in each trial."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its JSON is damaged or cut short ({error}); make the file again") from None
    if not isinstance(content, dict):
        raise InputError("its JSON is not an object; make the file again")
    if isinstance(campaign := content.get("campaign"), dict) and isinstance(campaign.get("plant"), dict):
        plant = load_plant(campaign["plant"])
        for scenario in _replays(content):
            scenario["plant"] = plant
    return content


def _replays(data: object) -> Iterator[dict[str, Any]]:
    if isinstance(data, dict) and "passed" in data and isinstance(data.get("replay"), dict):
        yield data["replay"]
    elif isinstance(data, dict | list):
        for each in data.values() if isinstance(data, dict) else data:
            yield from _replays(each)
