"""How harden shows a plan: as text within 100 columns, or as JSON."""

import itertools
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from bumpless.cli import campaigns
from bumpless.cli.printing import say
from bumpless.commissioning.records import FaultVerdict, ReconfigurationPlan
from bumpless.commissioning.tuning import one_structure
from bumpless.controllers.library import resolve_structure
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import with_spares
from bumpless.reports import plan_options, plan_verdicts
from bumpless.reports.changes import changes
from bumpless.scenarios.catalogue import load_plant

MOST_COLUMNS, _LEAST_COLUMNS = 100, 60
_LONGEST_WORD = 30
_STYLES = {"good": "green", "thin": "yellow", "bad": "bold red"}


def print_plan(plan: ReconfigurationPlan) -> None:
    """The verdicts, what each rule changes, and the alternatives."""
    verdicts = plan_verdicts.PlanVerdicts(plan, plan.evidence.campaign.plant)
    _paragraph(verdicts.headline, "bold")
    if verdicts.rows:
        header, *rows = _aligned([plan_verdicts.HEADER, *([x.name, *x.cells] for x in verdicts.rows)])
        say()
        say(header, "dim")
        for text, row in zip(rows, verdicts.rows, strict=True):
            say(text, _STYLES[row.tone])
            for line in _packed([f"{label}: {fact}" for label, fact in row.details]):
                _paragraph(line, first=" " * 6, later=" " * 8)
        say()
        _paragraph(verdicts.legend, "dim")
    _print_rules(plan, verdicts)
    _print_alternatives(plan)


def plan_as_json(plan: ReconfigurationPlan) -> dict[str, Any]:
    evidence = plan.evidence
    costs = {each.structure: each.cost for each in evidence.attempts if each.structure}
    alternatives = [
        {"name": x.name}
        | x.attempt.model_dump(mode="json", exclude={"definition", "structure", "refused"})
        | {"confirmed": False, "file": x.file.to_dict()}
        for group in plan_options.options(plan).values()
        for x in group
        if x.file
    ]
    return {
        "complete": evidence.complete,
        "unsettled": evidence.unsettled,
        "time_unit": load_plant(evidence.campaign.plant).time_unit,
        "faults": [_fault_as_json(x) | {"cost": costs.get(x.structure, 0.0)} for x in plan.faults],
        "envelope": [upset.model_dump(mode="json") for upset in evidence.envelope],
        "alternatives": alternatives,
        "plan": plan.model_dump(mode="json", exclude={"evidence"}, exclude_defaults=True),
    }


def _fault_as_json(fault: FaultVerdict) -> dict[str, Any]:
    drawn = {key: getattr(fault, key) for key in ("drawn", "envelope")}
    as_json = campaigns.fault_as_json(fault.model_copy(update=dict.fromkeys(drawn)))
    as_json |= {key: campaigns.trial_as_json(trial) for key, trial in drawn.items() if trial}
    return as_json | {"settles": plan_verdicts.settles(fault)}


def _print_rules(plan: ReconfigurationPlan, verdicts: plan_verdicts.PlanVerdicts) -> None:
    campaign = plan.evidence.campaign
    plant, nominal = with_spares(load_plant(campaign.plant), plan.spares), one_structure(campaign)
    by_structure: dict[str, list[Reconfigure]] = {}
    for rule in plan.reconfigure:
        by_structure.setdefault(rule.to, []).append(rule)
    for name, rules in by_structure.items():
        old, new = (resolve_structure(plant, x, plan.structures) for x in (nominal, name))
        failed = ", or of ".join(" and ".join(rule.when) for rule in rules)
        say()
        _paragraph(f"On a failure of {failed}, {nominal} becomes {name}{verdicts.timing(rules[0])}", "bold")
        if name in plan.structures and (description := plan.structures[name].description):
            _paragraph(description, first="  ", later="  ")
        used = dict.fromkeys(tag for block in new for tag in (*block.inputs, block.output))
        added = {spare.name: spare.of for spare in plan.spares if spare not in campaign.spares}
        lines = [("spare", f"{tag}, beside {added[tag]}") for tag in used if tag in added]
        lines += [(change.kind, change.describe()) for change in changes(old, new)]
        for kind, text in lines:
            _paragraph(text, first=f"  {kind:9}", later=" " * 13)


def _print_alternatives(plan: ReconfigurationPlan) -> None:
    rows = [
        ["" if number else " + ".join(option.attempt.parts), *option.cells]
        for group in plan_options.options(plan).values()
        for number, option in enumerate(group)
    ]
    if rows:
        say()
        say("Alternatives", "bold")
        for number, text in enumerate(_aligned([["failed", *plan_options.HEADER], *rows])):
            say(text, "" if number else "dim")
        say()
        _paragraph(f"{plan_options.UNCONFIRMED} The report has their loops, and a file for each.", "dim")


def _width() -> int:
    columns = shutil.get_terminal_size().columns if sys.stdout.isatty() else MOST_COLUMNS
    return min(max(columns, _LEAST_COLUMNS), MOST_COLUMNS)


def _wrapped(text: str, width: int, first: str = "", later: str = "") -> list[str]:
    return textwrap.wrap(text, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)


def _paragraph(text: str, style: str = "", first: str = "", later: str = "") -> None:
    say("\n".join(_wrapped(text, _width(), first, later)), style)


def _packed(facts: Sequence[str]) -> Iterator[str]:
    """As many whole facts to a line as fit."""
    line = ""
    for fact in facts:
        if line and len(f"{line}; {fact}") > _width() - 6:
            yield line
            line = ""
        line = f"{line}; {fact}" if line else fact
    if line:
        yield line


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Each row as a line, or as several if it must be folded to fit. The first is the header."""
    columns = list(zip(*rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    longest_word = [max(map(len, " ".join(column).split())) for column in columns]
    of_body = [max(word, *map(len, x[1:])) for x, word in zip(columns, longest_word, strict=True)]
    # Fold the header first, then cells between their words, and a word only if that is not enough.
    for least in (of_body, [min(word, _LONGEST_WORD) for word in longest_word], [1] * len(columns)):
        while sum(widths) + 2 * len(widths) > _width():
            if not (foldable := [at for at, width in enumerate(widths) if width > least[at]]):
                break
            widths[max(foldable, key=widths.__getitem__)] -= 1

    def lines(row: Sequence[str]) -> Iterator[str]:
        folded = (_wrapped(cell, width) for cell, width in zip(row, widths, strict=True))
        for cells in itertools.zip_longest(*folded, fillvalue=""):
            yield "".join(f"  {cell:{width}}" for cell, width in zip(cells, widths, strict=True)).rstrip()

    return ["\n".join(lines(row)) for row in rows]
