"""What a plant's library says about designing for it, in its `design.toml`."""

from functools import lru_cache

from bumpless.model.library import library_part
from bumpless.model.plant import Plant
from bumpless.model.spec import Names, Spec, Time


class DesignDefaults(Spec):
    """The candidate signals, and the closed-loop time constant that no tuned loop should undercut."""

    format_version: int = 1
    outputs: Names | None = None
    inputs: Names | None = None
    disturbances: Names | None = None
    shortest_closed_loop_time: Time = 0.0


@lru_cache(maxsize=32)
def design_defaults(plant: Plant) -> DesignDefaults:
    return library_part(plant, "design", DesignDefaults) or DesignDefaults()
