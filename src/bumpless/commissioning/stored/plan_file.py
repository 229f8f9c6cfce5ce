"""The plan file: rules and structures, then a verdict on each fault, and the bulk of the evidence last."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

from bumpless.commissioning.stored.json_form import parsed
from bumpless.commissioning.stored.replays import ShortReplays, StructureShelf, Table
from bumpless.model.errors import InputError
from bumpless.scenarios.compact_toml import definitions_text, structure_table, table
from bumpless.scenarios.files import EVIDENCE

VERSION = 2
_TRIALS = ("unreconfigured", "reconfigured", "drawn", "envelope")
_COMMENTS = {
    EVIDENCE: "The rest is the evidence, for you and for the report command. Scenarios ignore it.",
    "faults": """The verdicts. Times are in {unit}, and count from the fault.
A fault with followed_for but no holds_for settles. Without followed_for that was not measured,
and then a key that is left out is unknown too.""",
    "envelope": "The upsets that the healthy structure rides out, each at its largest size.",
    "campaign": "What the plan was made for.",
    "trials": """Each fault's trials. A replay is the scenario of the worst run. It states only what differs
from the campaign, and has the structures and rules above by name and by number.""",
    "search": "Every structure that was tried. An alternative's definition names a table that follows.",
    "end": "This shows whether the file is whole, and whether a value in it has been edited.",
}


def plan_text(plan: Table, time_unit: str) -> str:
    """The file for a plan, which is given as plain data."""
    rules = {key: value for key, value in plan.items() if key != EVIDENCE}
    evidence = _packed(plan[EVIDENCE], rules)
    evidence["end"] = {"checksum": _checksum(rules, evidence)}
    parts = {key: evidence.pop(key, None) for key in (*_COMMENTS, "structures", "plant")}
    text = [definitions_text(rules), table(evidence, EVIDENCE, comment=_COMMENTS[EVIDENCE])]
    for key in ("faults", "envelope", "campaign", "trials", "search", "structures", "plant", "end"):
        part, comment = parts[key], _COMMENTS.get(key, "").format(unit=time_unit)
        if part and key == "structures":
            text += [structure_table(each, EVIDENCE, key, label) for label, each in part.items()]
        elif isinstance(part, list):
            text += [table(x, EVIDENCE, key, listed=True, comment=comment * (x is part[0])) for x in part]
        elif part:
            text.append(table(part, EVIDENCE, key, comment=comment))
    return "".join(text)


def plan_content(content: Table) -> Table:
    """From the content of a file of any format, the plain data of its plan."""
    rules = dict(content)
    evidence = rules.pop(EVIDENCE, None)
    if isinstance(evidence, dict) and "format_version" in evidence:
        return rules | {EVIDENCE: _checked(evidence, rules)}
    if isinstance(evidence, dict) and isinstance(evidence.get("json"), str):
        return rules | {EVIDENCE: parsed(evidence["json"]) | {"model": evidence.get("model", "")}}
    raise InputError("it holds no evidence, so harden did not write it; validate --include checks its rules")


def _checked(evidence: Table, rules: Table) -> Table:
    if (version := evidence["format_version"]) != VERSION:
        raise InputError(
            f"this Bumpless reads evidence up to version {VERSION}, not {version!r}; upgrade Bumpless"
        )
    rest = {key: value for key, value in evidence.items() if key != "end"}
    try:
        edited = evidence["end"]["checksum"] != _checksum(rules, rest)
        return _unpacked(rest, rules) | ({"edited": True} if edited else {})
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        lack = f" (it refers to {error}, which is not in the file)" if isinstance(error, KeyError) else ""
        raise InputError(
            f"its evidence is damaged or cut short{lack}; run harden again, or check its rules with "
            "validate --include"
        ) from None


def _checksum(rules: Table, evidence: Table) -> str:
    """Of the values, so that comments, layout and line ends may change."""
    values = [{key: value for key, value in rules.items() if key != "format_version"}, evidence]
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _packed(evidence: Table, rules: Table) -> Table:
    """The evidence as the file has it."""
    rest, shelf = dict(evidence), StructureShelf(rules.get("structures", {}))
    campaign, faults = dict(rest.pop("campaign")), rest.pop("faults", [])
    replays = ShortReplays(campaign, rules.get("reconfigure", []), shelf)
    if "structures" in campaign:
        campaign["structures"] = shelf.listed(campaign["structures"])
    attempts, upsets = _with_definitions(rest.pop("attempts", []), shelf.label), rest.pop("envelope", [])
    parts = {
        "faults": [{key: x for key, x in fault.items() if key not in _TRIALS} for fault in faults],
        "envelope": upsets and {"upsets": upsets},
        "campaign": campaign,
        "trials": [{"fault": fault["fault"]} | _trials_of(fault, replays.shortened) for fault in faults],
        "search": attempts and {"attempts": attempts},
        "structures": shelf.others,
        "plant": isinstance(campaign["plant"], dict) and campaign.pop("plant"),
    }
    return {"format_version": VERSION, "complete": True} | rest | {key: x for key, x in parts.items() if x}


def _unpacked(packed: Table, rules: Table) -> Table:
    rest = {key: value for key, value in packed.items() if key != "format_version"}
    shelf = StructureShelf(rules.get("structures", {}), rest.pop("structures", None))
    campaign = rest.get("campaign", {}) | ({"plant": rest.pop("plant")} if "plant" in rest else {})
    if "structures" in campaign:
        campaign["structures"] = shelf.named(campaign["structures"])
    replays = ShortReplays(campaign, rules.get("reconfigure", []), shelf)
    faults = zip(rest.get("faults", ()), rest.pop("trials", ()), strict=True)
    attempts = rest.pop("search")["attempts"] if "search" in rest else []
    return rest | {
        "campaign": campaign,
        "faults": [fault | _trials_of(trials, replays.whole) for fault, trials in faults],
        "envelope": rest["envelope"]["upsets"] if "envelope" in rest else (),
        "attempts": _with_definitions(attempts, shelf.structure),
    }


def _trials_of(fault: Table, convert: Callable[[Table], Table]) -> Table:
    found = {key: fault[key] for key in _TRIALS if key in fault}
    return {key: convert(x) if isinstance(x, dict) else list(map(convert, x)) for key, x in found.items()}


def _with_definitions(attempts: list[Table], convert: Callable[[Any], Any]) -> list[Table]:
    return [x | {"definition": convert(x["definition"])} if "definition" in x else x for x in attempts]
