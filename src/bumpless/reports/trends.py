"""Trends that must be simulated again. A report's are run together, since compiling takes the most time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from bumpless.commissioning.evaluation import difference_from
from bumpless.commissioning.records import Trial
from bumpless.model.errors import BumplessError
from bumpless.model.plant import Plant
from bumpless.reports.charts import trends
from bumpless.reports.exhibits import NOT_AS_STORED, or_why_not
from bumpless.reports.html.page import Part
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.batch import run_batch, run_in_lanes
from bumpless.simulation.preparation import prepare
from bumpless.simulation.repeats import model_difference, warn_of
from bumpless.simulation.simulate import as_run
from bumpless.studies.fingerprint import model_fingerprint


@dataclass(frozen=True, eq=False)
class Trends:
    """Stands for the overlaid trends of some scenarios, until `with_trends` draws them."""

    scenarios: Sequence[Scenario]
    stored: Sequence[Trial | None]
    """For each, the trial whose worst run it is, if there is one."""
    signals: int = 4


PendingPart: TypeAlias = Part | Trends


def with_trends(
    plant: str | Plant, model: str, subject: str, sections: Mapping[str, Sequence[PendingPart]]
) -> tuple[dict[str, Sequence[Part]], list[str]]:
    """The sections with their trends; and the warning, if the plant no longer gives what `subject` holds."""
    wanted = [part for parts in sections.values() for part in parts if isinstance(part, Trends)]
    change, runs, left_out = "", {}, ""
    try:
        change = model_difference(model, model_fingerprint(load_plant(plant)))
        scenarios = [scenario.replace(plant=plant) for each in wanted for scenario in each.scenarios]
        prepared_runs = [prepare(scenario) for scenario in scenarios]
        finished = iter(run_batch(prepared_runs, recorded=None, runner=partial(run_in_lanes, lanes=1)))
        runs = {each: [next(finished) for _ in each.scenarios] for each in wanted}
    except BumplessError as error:
        left_out = f"The trends are left out: {error}."
    differences = (
        f'for "{again.prepared.scenario.name}" {found}'
        for each in runs
        for trial, again in zip(each.stored, runs[each], strict=True)
        if trial and (found := difference_from(trial, again))
    )
    caution = warn_of(subject, change, next(differences, ""))

    def drawn(pending: PendingPart) -> list[Part]:
        if not isinstance(pending, Trends):
            return [pending]
        if left_out or caution:
            return [left_out or NOT_AS_STORED]
        return or_why_not("The trends are", lambda: [trends([*map(as_run, runs[pending])], pending.signals)])

    parts: dict[str, Sequence[Part]] = {
        title: [part for pending in pending_parts for part in drawn(pending)]
        for title, pending_parts in sections.items()
    }
    return parts, [caution] if caution else []
