"""bumpless tune"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import bumpless as bl
from bumpless.cli import campaigns
from bumpless.cli.options import AsJson, Names, Parameters, Workers, list_option, named_values, split_names
from bumpless.cli.printing import print_json, print_table, progress_bar, say
from bumpless.cli.writing import check_outputs, writing
from bumpless.model import file_kinds
from bumpless.model.outputs import write_text

if TYPE_CHECKING:
    from bumpless.commissioning.tuning import Tuning


def command(
    file: campaigns.CampaignFile = None,
    plant: campaigns.PlantName = None,
    structure: campaigns.StructureName = None,
    include: campaigns.Includes = None,
    parameter: Parameters = None,
    loops: Annotated[Names, list_option("The loops to tune, named by what they move.")] = None,
    margin: Annotated[str, Option(metavar="SHARE", help="The margin beyond which only IAE counts.")] = "30 %",
    generations: Annotated[int, Option(metavar="N", help="Rounds of 16 tunings each.")] = 10,
    seeds: campaigns.Seeds = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the structure, for scenarios to include."),
    ] = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Tune a structure by simulation: survival margin first, IAE second."""
    check_outputs({"-o": output}, [file, *(include or ())], kind=file_kinds.STRUCTURES)

    from bumpless.commissioning.campaign import with_files_read
    from bumpless.model.plant import fold_name
    from bumpless.scenarios.scenario import Definitions

    campaign = campaigns.campaign_from(file, include, plant=plant, structure=structure, seeds=seeds)
    campaign = with_files_read(campaign)
    if changed := named_values("--parameter", parameter):
        kept = {
            name: x
            for name, x in campaign.parameters.items()
            if fold_name(name) not in map(fold_name, changed)
        }
        campaign = campaign.replace(parameters=kept | changed)
    with progress_bar("Tuning") as progress:
        tuning = bl.tune_by_simulation(
            campaign,
            loops=split_names(loops),
            margin=margin,
            generations=generations,
            workers=workers,
            progress=progress,
        )
    structures = campaign.structures | {tuning.name: tuning.structure}
    tuned = Definitions(spares=campaign.spares, structures=structures).to_toml()
    with writing({output: lambda path: write_text(path, file_kinds.STRUCTURES, tuned)}, quiet=as_json):
        if as_json:
            trials = campaigns.trials_as_json(tuning, "before", "after")
            print_json({"name": tuning.name, "structure": tuning.structure.to_dict()} | trials)
        else:
            _print(tuning)


def _print(tuning: Tuning) -> None:
    from bumpless.commissioning.evaluation import uncomputed, unsettled
    from bumpless.results.run_data import eip

    print_table([""], [[loop.describe()] for loop in tuning.structure.loops], title=tuning.name)
    rows = [
        (
            before.name,
            campaigns.outcome([before]),
            campaigns.outcome([after]),
            *(eip(after.iae[tag], iae) if iae and after.iae else None for tag, iae in before.iae.items()),
        )
        for before, after in zip(tuning.before, tuning.after, strict=True)
    ]
    signals = next((list(trial.iae) for trial in tuning.before if trial.iae), [])
    header = ["on fresh seeds", "before", "after", *(f"EIP {tag}" for tag in signals)]
    print_table(header, [(*row, *[None] * (len(header) - len(row))) for row in rows], digits=2)
    for trial in uncomputed((*tuning.after, *tuning.before))[:1]:
        say(f"{trial.name} {trial.problem}", "yellow")
    for warning in unsettled(tuning.after):
        say(warning, "yellow")
