"""Trends that must be simulated again. A report's are run together, since compiling takes the most time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from bumpless.model.errors import BumplessError
from bumpless.model.plant import Plant
from bumpless.results.report.charts import trends
from bumpless.results.report.page import Part
from bumpless.scenarios.batch import run_in_lanes, run_plans
from bumpless.scenarios.execution import Finished
from bumpless.scenarios.plan import plan
from bumpless.scenarios.report.exhibits import or_why_not
from bumpless.scenarios.scenario import Scenario
from bumpless.scenarios.simulate import as_run


@dataclass(frozen=True, eq=False)
class Trends:
    """Stands for the overlaid trends of some scenarios, until `with_trends` draws them."""

    scenarios: Sequence[Scenario]
    signals: int = 4


Draft: TypeAlias = Part | Trends


def with_trends(plant: str | Plant, sections: Mapping[str, Sequence[Draft]]) -> dict[str, Sequence[Part]]:
    wanted = [part for parts in sections.values() for part in parts if isinstance(part, Trends)]
    drawn: dict[Trends, list[Part]] = {}
    try:
        plans = [plan(scenario.replace(plant=plant)) for each in wanted for scenario in each.scenarios]
        finished = iter(run_plans(plans, recorded=None, runner=partial(run_in_lanes, lanes=1)))
    except BumplessError as error:
        drawn = {each: [f"The trends are left out: {error}."] for each in wanted}
    else:
        for each in wanted:
            runs = [next(finished) for _ in each.scenarios]
            drawn[each] = or_why_not("The trends are", partial(_charts, runs, each.signals))
    return {
        title: [part for draft in drafts for part in (drawn[draft] if isinstance(draft, Trends) else [draft])]
        for title, drafts in sections.items()
    }


def _charts(finished: Sequence[Finished], signals: int) -> list[Part]:
    return [trends([as_run(each) for each in finished], signals)]
