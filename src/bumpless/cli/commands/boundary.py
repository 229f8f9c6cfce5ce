"""bumpless boundary"""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import AsJson, Workers, given
from bumpless.cli.printing import print_json, progress_bar, say


def command(
    source: Annotated[str, Argument(metavar="FILE|NAME", help="A scenario or a study.")],
    name: Annotated[
        str, Argument(metavar="VALUE", help="What to vary, such as diagnosis_delay or faults.1.value.")
    ],
    low: Annotated[str, Option("--from", metavar="X", help="One end of the range.")],
    high: Annotated[str, Option("--to", metavar="X", help="Its other end.")],
    tolerance: Annotated[
        str | None, Option(metavar="X", help="How finely to search; by default a thousandth of the range.")
    ] = None,
    runs: Annotated[
        int | None, Option(metavar="N", help="The runs at each value, each with its own noise.")
    ] = None,
    risk: Annotated[float, Option(metavar="SHARE", help="The share of those runs that may trip.")] = 0.0,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Find the longest delay, largest fault or other value that the plant survives."""
    from bumpless.studies.definition import read_study

    study = read_study(source, {"runs": 1}, given(runs=runs))
    with progress_bar("searching") as progress:
        found = bl.find_boundary(
            study, name, low, high, tolerance=tolerance, risk=risk, workers=workers, progress=progress
        )
    count = study.settings.runs
    if as_json:
        print_json({"runs": count, "risk": risk, "boundaries": [asdict(each) for each in found]})
        return
    for each in found:
        say(f"{each.case if len(found) > 1 else study.settings.name} {each}")
    if count > 1:
        say(f"A value survives if at most {int(risk * count + 1e-9)} of its {count:,} runs trip.", "dim")
    else:
        say("That is for one run's noise; --runs 100 asks it of a hundred.", "dim")
