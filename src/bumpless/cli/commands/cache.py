"""bumpless cache"""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from bumpless.cli.options import AsJson
from bumpless.cli.printing import print_json, say
from bumpless.engine.cache import store


def command(
    clear: Annotated[bool, Option("--clear", help="Delete all that it holds.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show where compiled code is kept between commands, or clear it."""
    place = store.folder()
    if place and clear:
        for path in store.entries(place):
            Path(path).unlink(missing_ok=True)
    sizes = store.entries(place).values() if place else []
    problem = _problem(place)
    if as_json:
        folder = place and str(place)
        print_json({"folder": folder, "entries": len(sizes), "bytes": sum(sizes), "problem": problem})
        return
    if place:
        say(f"{place} holds {sum(sizes) / 2**20:.1f} MiB, of at most {store.MAX_BYTES // 2**20}")
    if problem:
        say(f"Nothing is being cached, since {problem}; set BUMPLESS_CACHE to a private folder of your own")


def _problem(place: Path | None) -> str | None:
    if place is None:
        return 'BUMPLESS_CACHE is "off"' if os.environ.get("BUMPLESS_CACHE") else "you have no home folder"
    if objection := store.objection(place):
        return objection
    nearest = next((each for each in (place, *place.parents) if each.exists()), place)
    return None if nearest.is_dir() and os.access(nearest, os.W_OK) else "it cannot be written to"
