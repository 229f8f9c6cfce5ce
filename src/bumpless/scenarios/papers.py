"""Reproduces the papers that the plants' folders hold, each as `papers/NAME.toml`."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from bumpless.model.errors import choose
from bumpless.model.toml import read_toml
from bumpless.results.papers.records import Paper, Reproduction
from bumpless.results.papers.worksheet import Scenarios, Worksheet
from bumpless.results.run import Run
from bumpless.scenarios.catalogue import builtin_scenarios
from bumpless.scenarios.files import load_scenario
from bumpless.scenarios.parallel import run_on_all_cores
from bumpless.scenarios.plan import plan
from bumpless.scenarios.scenario import Scenario
from bumpless.scenarios.simulate import as_run


def reproduce(paper: str | None = None, *, progress: Callable[[float], None] | None = None) -> Reproduction:
    """Compute a paper's tables and figures again, and set each published value beside ours.

    Parameters
    ----------
    paper
        A name such as "bioethanol". By default, all of the papers.
    progress
        Is called now and then with the share that is done.
    """
    files = builtin_papers()
    names = list(files) if paper is None else [choose("paper", paper, files)]
    papers: list[Paper] = []

    def report(share_of_paper: float) -> None:
        if progress:
            progress((len(papers) + share_of_paper) / len(names))

    for name in names:
        content = read_toml(files[name])
        sheet = Worksheet(name, content, _simulate, report)
        pkgutil.resolve_name(content["function"])(sheet)
        papers.append(sheet.finished())
    return Reproduction(tuple(papers))


def builtin_papers() -> dict[str, Path]:
    """The papers' files, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.parent.glob("*/papers/*.toml"))}


def _simulate(scenarios: Scenarios, recorded: Collection[str], seeds: Sequence[int]) -> dict[str, list[Run]]:
    built = [_scenario(**data) for data in scenarios.values()]
    plans = [plan(scenario.replace(seed=seed)) for scenario in built for seed in seeds]
    runs = map(as_run, run_on_all_cores(plans, recorded=recorded))
    return {name: [next(runs) for _ in seeds] for name in scenarios}


def _scenario(like: str | None = None, **keys: Any) -> Scenario:
    # By its path, since a file in the working directory could have a built-in scenario's name
    return Scenario(**keys) if like is None else load_scenario(builtin_scenarios()[like]).replace(**keys)
