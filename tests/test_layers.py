import ast
import re
from pathlib import Path

import pytest

import bumpless

PACKAGE = Path(bumpless.__file__).parent
PLANT_FOLDERS = {listing.parent.name for listing in PACKAGE.glob("*/plants.toml")}
LAYERS = [{"cli"}, {"gym"}, {"scenarios"}, {"reconfig"}, PLANT_FOLDERS, {"design"}, {"controllers"}]
LAYERS += [{"results"}, {"engine"}, {"model"}]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE)


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            package, _, rest = name.partition(".")
            if package == "bumpless" and rest != "__version__":
                yield rest.partition(".")[0]


@pytest.mark.parametrize("folder", sorted({path.relative_to(PACKAGE).parts[0] for path in MODULES}))
def test_imports_point_down_and_never_into_a_plant(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for other in set(imported_folders(path)) - {folder}:
            assert DEPTH.get(other, -1) > DEPTH[folder], f"{path} imports {other}"
            assert other not in PLANT_FOLDERS, f"{path} imports the plant {other}"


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
