"""What validate, tune and harden share: their options, and how trials are shown."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.options import given
from bumpless.cli.printing import print_table
from bumpless.model.errors import InputError
from bumpless.model.files import user_path

if TYPE_CHECKING:
    from bumpless.commissioning.records import FaultResult, Trial

CampaignFile = Annotated[Path | None, Argument(metavar="[FILE]", help="A campaign file.")]
PlantName = Annotated[
    str | None, Option("--plant", metavar="NAME|FILE", help="Use this plant's default campaign.")
]
StructureName = Annotated[str | None, Option("--structure", metavar="NAME", help="The structure to work on.")]
Includes = Annotated[
    list[Path] | None,
    Option("--include", metavar="FILE", help="A file of structures or rules, such as a plan."),
]
Seeds = Annotated[int | None, Option("--seeds", metavar="N", help="Runs for each scenario.")]


def campaign_from(file: Path | str | None, includes: Sequence[Path] | None, **options: Any) -> bl.Campaign:
    """The file's campaign, or the plant's default one, with the options that were given."""
    keys = given(**options, include=[str(path) for path in includes or ()])
    if file is not None:
        if "plant" in keys:
            raise InputError(f"{file} names its own plant; leave out --plant")
        return bl.load_campaign(user_path(file)).replace(**keys)
    if "plant" not in keys:
        raise InputError("name a campaign file, or a plant with --plant")
    return bl.Campaign(**keys)


def outcome(trials: Sequence[Trial]) -> tuple[str, str]:
    """A table cell for the worst of some trials."""
    from bumpless.commissioning.evaluation import uncomputed
    from bumpless.commissioning.records import THIN_MARGIN, least_margin

    if not trials:
        return "", ""
    if uncomputed(trials):
        return "not computed", "yellow"
    passed, runs = sum(trial.passed for trial in trials), sum(trial.runs for trial in trials)
    margin = least_margin(trials)
    if passed < runs:
        return f"fails {runs - passed} of {runs}", "red"
    if margin is None:
        return f"passes all {runs}", "green"
    return f"passes all {runs}, margin {margin:.0%}", "yellow" if margin < THIN_MARGIN else "green"


def print_faults(faults: Sequence[FaultResult]) -> None:
    rows = [
        (
            fault.fault,
            ("yes", "green") if fault.covered else ("NO", "bold red"),
            outcome(fault.unreconfigured),
            fault.structure if fault.reconfigured else "",
            outcome(fault.reconfigured),
            fault.note,
        )
        for fault in faults
    ]
    print_table(["fault", "covered", "as it is", "switch to", "then", ""], rows)


def trials_as_json(record: object, *fields: str) -> dict[str, Any]:
    return {field: [trial_as_json(trial) for trial in getattr(record, field)] for field in fields}


def trial_as_json(trial: Trial) -> dict[str, Any]:
    """With the scenario file that replays it, if it had a problem."""
    data = trial.model_dump(mode="json", exclude={"replay"})
    return data | {"replay": trial.replay.to_toml() if trial.problem else None}


def fault_as_json(fault: FaultResult) -> dict[str, Any]:
    trials = trials_as_json(fault, "unreconfigured", "reconfigured")
    return fault.model_dump(mode="json", exclude=set(trials)) | {"margin": fault.margin} | trials
