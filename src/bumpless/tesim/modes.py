"""The operating modes: steady states of this model, stored in `modes.toml`."""

from pathlib import Path

from bumpless.model.toml import read_toml

MODES_FILE = Path(__file__).with_name("modes.toml")


def read_modes() -> dict[str, dict[str, float]]:
    """By mode ("base", "1"…"6"): every state and input, by tag. A steady valve is where it is told to be."""
    return {
        name: {f"x{number}": value for number, value in enumerate(mode["states"] + mode["valves"], 1)}
        | {f"xmv{number}": value for number, value in enumerate(mode["valves"], 1)}
        for name, mode in read_toml(MODES_FILE)["modes"].items()
    }
