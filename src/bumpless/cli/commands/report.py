"""bumpless report"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import bumpless as bl
from bumpless.cli.printing import note
from bumpless.cli.writing import check_outputs
from bumpless.model import file_kinds
from bumpless.model.errors import InputError
from bumpless.model.files import is_file, read_text

if TYPE_CHECKING:
    from bumpless.reports.writing import Result


def command(
    source: Annotated[
        str,
        Argument(
            metavar="FILE|NAME",
            help="A stored run, study or validation; a plan; or a scenario, which is run first.",
        ),
    ],
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help="The HTML file to write.")],
) -> None:
    """Write one self-contained HTML report, for a review."""
    check_outputs({"-o": output}, [source], kind=file_kinds.REPORT)

    bl.write_report(_result_of(source), output)
    note(f"Wrote {output}")


def _result_of(source: str) -> Result:
    from bumpless.cli import runs
    from bumpless.model.toml import read_toml
    from bumpless.results.storage import is_stored, stored_kind
    from bumpless.scenarios.files import EVIDENCE

    if is_stored(source):
        return bl.load_study_result(source) if stored_kind(source) == "study" else bl.load_run(source)
    if is_file(source):
        if Path(source).suffix.lower() == ".json" or read_text(source).lstrip().startswith("{"):
            return bl.load_validation(source)
        keys = {key.lower() for key in read_toml(source, skip=file_kinds.BULK_OF_A_PLAN)}
        if EVIDENCE in keys or ("plant" not in keys and keys & {"reconfigure", "structures", "spares"}):
            return bl.load_plan(source)
        if "runs" in keys:
            raise InputError(f"{source} is a study that has yet to run; use the study command with --report")
        if "duration" not in keys and keys & {"candidates", "scenarios", "fault_scenarios"}:
            raise InputError(
                f"{source} is a campaign that has yet to run; use validate or harden with --report"
            )
    return runs.simulate_with_progress(runs.prepare_checked(bl.load_scenario(source), source, ()))
