"""Reproduces the papers that the plants' folders hold, each as `papers/NAME.toml`."""

import pkgutil
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bumpless.model import file_kinds
from bumpless.model.errors import choose
from bumpless.model.files import PathLike
from bumpless.model.outputs import check_output, write_text
from bumpless.model.toml import read_toml
from bumpless.papers.page import papers_page
from bumpless.papers.records import Item, Paper, headline, tally
from bumpless.papers.worksheet import Scenarios, Worksheet
from bumpless.results.run import Run
from bumpless.scenarios.catalogue import builtin_scenarios
from bumpless.scenarios.files import load_scenario
from bumpless.scenarios.scenario import Scenario
from bumpless.simulation.parallel import run_on_all_cores
from bumpless.simulation.preparation import prepare
from bumpless.simulation.simulate import as_run


@dataclass(frozen=True, repr=False)
class Reproduction:
    """The papers' results beside ours. `found["bioethanol"]["table-4"]["y11", "NC4"]` is one value."""

    papers: tuple[Paper, ...]

    @property
    def items(self) -> tuple[Item, ...]:
        """Those of all the papers."""
        return tuple(item for paper in self.papers for item in paper.items)

    def __getitem__(self, name: str) -> Paper:
        papers = {paper.name: paper for paper in self.papers}
        return papers[choose("paper", name, papers)]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `bumpless reproduce --json` prints it."""
        return {"counts": tally(self.items), "papers": [paper.to_dict() for paper in self.papers]}

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page, with every table and our drawings of the figures."""
        check_output(path, file_kinds.REPORT)
        write_text(path, file_kinds.REPORT, papers_page(self.papers).to_html())

    def __repr__(self) -> str:
        return f"<Reproduction of {', '.join(x.name for x in self.papers)}. {headline(self.items)}>"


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
    prepared_runs = [prepare(scenario.replace(seed=seed)) for scenario in built for seed in seeds]
    runs = map(as_run, run_on_all_cores(prepared_runs, recorded=recorded))
    return {name: [next(runs) for _ in seeds] for name in scenarios}


def _scenario(like: str | None = None, **keys: Any) -> Scenario:
    # By its path, since a file in the working directory could have a built-in scenario's name
    return Scenario(**keys) if like is None else load_scenario(builtin_scenarios()[like]).replace(**keys)
