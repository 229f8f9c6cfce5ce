"""The rules of the layout that import-linter, which `.ci/run` calls, cannot state."""

import ast
import re
from collections import Counter
from pathlib import Path

import bumpless

PACKAGE = Path(bumpless.__file__).parent
PLANT_FOLDERS = {listing.parent.name for listing in PACKAGE.glob("*/plants.toml")}
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE)


def test_no_folder_has_over_3000_lines_of_its_own():
    lines = Counter()
    for path in MODULES:
        lines[path.parent] += path.read_text(encoding="utf-8").count("\n")
    assert {folder: count for folder, count in lines.items() if count > 3000} == {}


def test_no_code_outside_a_plants_folder_names_it():
    names = "|".join(map(re.escape, {"te", "bps", "wood-berry", "chiang-luyben"}))
    for path in MODULES:
        if path.relative_to(PACKAGE).parts[0] not in PLANT_FOLDERS:
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    assert not re.fullmatch(names, node.value), f"{path} names the plant {node.value}"


def test_every_public_name_loads_and_has_a_docstring():
    for name in bumpless.__all__:
        assert getattr(bumpless, name).__doc__, name
