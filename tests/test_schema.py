import json
import tomllib
from pathlib import Path

import jsonschema
import pytest

from bumpless.cli.app import main
from bumpless.scenarios.catalogue import builtin_scenarios

SCHEMA = json.loads((Path(__file__).parents[1] / "docs" / "scenario.schema.json").read_text(encoding="utf-8"))


def keys(schema):
    return {name: list(each["properties"]) for name, each in [("", schema), *schema["$defs"].items()]}


def block_keys(schema):
    kinds = schema["$defs"]["Structure"]["properties"]["blocks"]["items"]["oneOf"]
    return {each["properties"]["kind"]["const"]: list(each["properties"]) for each in kinds}


def test_the_published_schema_has_every_key_that_the_command_knows(capsys):
    assert main(["schema"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert keys(printed) == keys(SCHEMA)
    assert block_keys(printed) == block_keys(SCHEMA)


def test_it_accepts_the_builtin_scenarios_and_structures():
    validator = jsonschema.Draft202012Validator(SCHEMA)
    for path in builtin_scenarios().values():
        validator.validate(tomllib.loads(path.read_text(encoding="utf-8")))
    for path in {
        file for each in builtin_scenarios().values() for file in each.parents[1].rglob("structures*.toml")
    }:
        validator.validate({"plant": "any", "duration": 1} | tomllib.loads(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    "slip",
    [
        {"durations": 1},
        {"faults": [{"kind": "stuk", "target": "xmv6"}]},
        {"noise": 2},
        {"structures": {"mine": {"blocks": [{"kind": "ratio", "output": "xmv1", "of": "xmv2"}]}}},
        {"structures": {"mine": {"blocks": [{"output": "xmv1", "formula": "1"}]}}},
    ],
)
def test_it_finds_slips(slip):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"plant": "te", "duration": "1 h"} | slip, SCHEMA)
