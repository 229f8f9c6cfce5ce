"""The structures that a plan could have chosen, which trade hardware against product and margin."""

import re
from typing import NamedTuple

from bumpless.commissioning.records import Attempt, ReconfigurationPlan
from bumpless.commissioning.tuning import free_name, one_structure
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import joined
from bumpless.reports.trials import as_percent
from bumpless.results.wording import number
from bumpless.scenarios.scenario import Definitions

HEADER = ("structure", "new hardware", "its cost", "gives up", "margin", "product error")
UNCONFIRMED = (
    "The alternatives passed the search's own runs only, and are not confirmed. The chosen structure's "
    "figures here are from the search too; where none is chosen, the plan has no rule. "
    "The product error is in the signals' scales."
)


class Option(NamedTuple):
    """The chosen structure for some failed parts, or an alternative to it."""

    name: str
    attempt: Attempt
    file: Definitions | None
    """For an alternative: its rule, and all the spares and structures that the rule needs."""

    @property
    def cells(self) -> list[str]:
        tried = self.attempt
        spares = {spare.name for spare in tried.spares}
        hardware = (
            x + " (spare)" * (x in spares) for x in dict.fromkeys((*tried.new_hardware, *sorted(spares)))
        )
        return [
            self.name + " (chosen)" * (self.file is None),
            ", ".join(hardware) or "none",
            number(tried.cost),
            ", ".join(tried.gives_up) or "no signal",
            "–" if tried.margin is None else as_percent(max(tried.margin, 0.0)),
            "?" if tried.error is None else number(tried.error, 3),
        ]


def options(plan: ReconfigurationPlan) -> dict[frozenset[str], list[Option]]:
    """For the sets of failed parts that have alternatives: any chosen structure, and then those by cost."""
    found: dict[frozenset[str], list[Option]] = {}
    attempts, taken = sorted(plan.evidence.attempts, key=lambda x: x.cost), list(plan.structures)
    for each in attempts:
        if each.definition is not None and each.error is not None and not (each.structure or each.refused):
            siblings = found.setdefault(frozenset(each.parts), [])
            wanted = "-".join((one_structure(plan.evidence.campaign), *each.parts, f"alt{len(siblings) + 1}"))
            taken.append(name := free_name(wanted, plan.evidence.campaign, taken))
            siblings.append(Option(name, each, _file(plan, each, name)))
    for each in attempts:
        if each.structure and frozenset(each.parts) in found:
            found[frozenset(each.parts)].insert(0, Option(each.structure, each, None))
    return {parts: found[parts] for x in plan.faults if (parts := frozenset(x.parts)) in found}


def _file(plan: ReconfigurationPlan, attempt: Attempt, name: str) -> Definitions:
    assert attempt.definition is not None
    own = {key.casefold(): key for key in plan.structures}
    structures, base = {name: attempt.definition}, attempt.definition.base
    while key := own.pop((base or "").strip().casefold(), None):
        structures[key], base = plan.structures[key], plan.structures[key].base
    words = set(re.findall(r"\w+", str([each.to_dict() for each in structures.values()]).casefold()))
    after = next((x.after for x in plan.reconfigure if set(x.when) == set(attempt.parts)), None)
    return Definitions(
        description="An alternative that passed the search's runs only. Validate it before you use it.",
        spares=joined((x for x in plan.spares if x.name.casefold() in words), attempt.spares),
        reconfigure=[Reconfigure(when=attempt.parts, to=name, after=after)],
        structures=structures,
    )
