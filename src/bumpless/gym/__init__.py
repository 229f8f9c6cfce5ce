"""Gymnasium environments. Importing this registers `bumpless/Plant-v0` and those of the built-in plants."""

from pathlib import Path

from bumpless.model.errors import import_extra
from bumpless.model.toml import read_toml


def _register() -> None:
    gymnasium = import_extra("gymnasium", "gym")
    environments: dict[str, dict[str, object]] = {"Plant-v0": {}}
    for listing in sorted(Path(__file__).parent.parent.glob("*/environments.toml")):
        environments |= read_toml(listing)
    for name, defaults in environments.items():
        gymnasium.register(
            f"bumpless/{name}",
            entry_point="bumpless.gym.environments:PlantEnv",
            vector_entry_point="bumpless.gym.environments:VectorPlantEnv",
            kwargs=defaults,
        )


_register()
