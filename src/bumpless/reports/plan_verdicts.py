"""A plan's verdicts in words, for the terminal and for the report alike."""

import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import NamedTuple

from bumpless.commissioning.evaluation import uncomputed
from bumpless.commissioning.records import THIN_MARGIN, FaultVerdict, ReconfigurationPlan, Sacrifice, Trial
from bumpless.model.errors import BumplessError
from bumpless.model.plant import Plant
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import with_spares
from bumpless.reports import trials
from bumpless.reports.html.page import Tone, VerdictRow
from bumpless.results.wording import number, quantity
from bumpless.scenarios.catalogue import load_plant

HEADER = ("fault", "covered", "switch to", "in the end", "latest switch", "stuck at", "margin", "risk")
UNKNOWN, NOT_APPLICABLE = "?", "–"
_IF_FAST, _ANY_TIME = "if fast", "any"
_SAID_ABOVE = re.compile(r"^it needs a diagnosis within [^,]*, since ")
_STOPPED = "the search was stopped"  # how a plan of format 1 starts the note of an unsettled fault


class _Units(NamedTuple):
    time: str
    of_parts: dict[str, str]


class PlanVerdicts:
    """The table of verdicts. Where nothing was measured it says so, since a blank would read as good news."""

    def __init__(self, plan: ReconfigurationPlan, plant: str | Plant) -> None:
        self._plan, self._units = plan, _units_of(plant, plan)
        self.rows = [self._row(fault) for fault in plan.faults]

    @property
    def headline(self) -> str:
        faults = self._plan.faults
        covered = [fault for fault in faults if fault.covered]
        switched = sum(bool(fault.reconfigured) for fault in covered)
        sentences = [f"{len(covered)} of {len(faults)} faults are covered, {switched} by a switch."]
        if urgent := [f"{x.fault} (within {self._deadline(x)})" for x in covered if _is_urgent(x)]:
            sentences.append(f"Only with a faster diagnosis: {', '.join(urgent)}.")
        for label, group in (
            ("With a spare", [x for x in covered if x.spares]),
            ("Only for a time", [x for x in covered if x.holds_for is not None]),
            ("Not covered", [x for x in faults if not x.covered and not self._is_open(x)]),
            ("Undecided", [x for x in faults if self._is_open(x)]),
        ):
            sentences += [f"{label}: {', '.join(x.fault for x in group)}."] * bool(group)
        sentences += ["The search stopped before it had finished."] * (not self._plan.evidence.complete)
        return " ".join(sentences)

    @property
    def legend(self) -> str:
        cells = [cell for row in self.rows for cell in row.cells]
        sentences = [
            "Times count from the fault, except in notes. The margin is the least share left of the distance "
            "to a shutdown limit, in the named scenarios. The risk is the upper 95 % confidence bound on the "
            "share of runs that trip."
        ]
        if _IF_FAST in cells:
            sentences.append(
                f'A fault that is covered "{_IF_FAST}" must be diagnosed within the time given. Its rule '
                "assumes that, and nothing here shows that a diagnoser can do it."
            )
        if _ANY_TIME in cells:
            sentences.append(
                f'Where the latest switch is "{_ANY_TIME}", the named scenarios pass without one too.'
            )
        if any(fault.sacrifices for fault in self._plan.faults):
            sentences.append("An error is a mean absolute one. Brackets compare with the healthy plant.")
        if lengths := sorted({x.followed_for for x in self._plan.faults if x.followed_for is not None}):
            span = f"{number(lengths[0], 3)} to " * (len(lengths) > 1) + self._time(lengths[-1])
            sentences.append(f"The end was judged on runs of {span}.")
        if any("~" in row.cells[2] for row in self.rows):
            sentences.append("A time with ~ continues their trend.")
        if UNKNOWN in cells:
            sentences.append(f"What has a {UNKNOWN} was not measured.")
        return " ".join(sentences)

    def timing(self, rule: Reconfigure) -> str:
        """The words that follow a rule's own, if it does not wait for the usual diagnosis."""
        after = rule.after if isinstance(rule.after, str | None) else self._time(rule.after)
        return f", {after} after the fault" if after else ""

    def _is_open(self, fault: FaultVerdict) -> bool:
        stopped = fault.fault in self._plan.evidence.unsettled or fault.note.startswith(_STOPPED)
        return not fault.covered and bool(stopped or not fault.trials or uncomputed(fault.trials))

    def _row(self, fault: FaultVerdict) -> VerdictRow:
        switch = fault.structure if fault.reconfigured else NOT_APPLICABLE
        if not fault.covered:
            is_open = self._is_open(fault)
            end = UNKNOWN if fault.holds_for is None else f"trips in {self._lasting(fault)}"
            cells = [UNKNOWN if is_open else "NO", switch, end, NOT_APPLICABLE, self._positions(fault)]
            cells += [NOT_APPLICABLE, _risk(fault)]
            return VerdictRow(trials.named(fault), "thin" if is_open else "bad", cells, _why_not(fault))
        if fault.holds_for is not None:
            end = f"holds {self._lasting(fault)}"
        else:
            end = "settles" if settles(fault) else UNKNOWN
        margin = NOT_APPLICABLE if fault.margin is None else trials.as_percent(max(fault.margin, 0.0))
        cells = [_IF_FAST if _is_urgent(fault) else "yes", switch, end, self._latest_switch(fault)]
        cells += [self._positions(fault), margin, _risk(fault)]
        return VerdictRow(trials.named(fault), _tone(fault), cells, self._price(fault))

    def _time(self, time: float) -> str:
        return quantity(_rounded(time, 3, ROUND_FLOOR), self._units.time, 3)

    def _deadline(self, fault: FaultVerdict) -> str:
        assert fault.needs_diagnosis_within is not None
        return self._time(fault.needs_diagnosis_within)

    def _lasting(self, fault: FaultVerdict) -> str:
        assert fault.holds_for is not None
        is_trend = fault.followed_for is not None and fault.holds_for > fault.followed_for
        return "~" * is_trend + self._time(fault.holds_for)

    def _latest_switch(self, fault: FaultVerdict) -> str:
        if not fault.reconfigured:
            return NOT_APPLICABLE
        if fault.latest_switch is not None:
            return self._time(fault.latest_switch)
        passes_alone = fault.unreconfigured and not any(x.problem for x in fault.unreconfigured)
        return _ANY_TIME if passes_alone and fault.followed_for is not None else UNKNOWN

    def _positions(self, fault: FaultVerdict) -> str:
        stuck = [x.target for trial in fault.trials[:1] for x in trial.replay.faults if x.kind == "stuck"]
        if fault.positions is None:
            return UNKNOWN if stuck and fault.covered else NOT_APPLICABLE
        low, high = (
            _rounded(fault.positions[0], 3, ROUND_CEILING),
            _rounded(fault.positions[1], 3, ROUND_FLOOR),
        )
        low, high = (low, high) if low < high else fault.positions
        unit = self._units.of_parts.get(stuck[0], "") if stuck else ""
        return f"{number(low)}{' to ' if low < 0 else '–'}{quantity(high, unit)}"

    def _price(self, fault: FaultVerdict) -> list[tuple[str, str]]:
        """What a covered fault needs and costs, and what to be wary of."""
        measured = fault.followed_for is not None
        errors = ", ".join(f"{x.name} {_compared(x)}" for x in fault.sacrifices if not x.is_total)
        no_upsets = measured and not self._plan.evidence.envelope
        facts = {
            "spares": ", ".join(fault.spares) or "none" * measured,
            "gives up": ", ".join(fault.gives_up) or "no signal" * measured,
            "cannot survive": ", ".join(fault.cannot_survive)
            or ("no upset" if fault.envelope else "the envelope is empty" * no_upsets),
            "product error": errors,
        }
        details = [("needs a diagnosis within", self._deadline(fault))] if _is_urgent(fault) else []
        details += [(label, text or UNKNOWN) for label, text in facts.items()]
        details += [(x.name.replace("_", " "), _compared(x)) for x in fault.sacrifices if x.is_total]
        details += [("fails", _failure(x)) for x in all_trials(fault) if x.problem]
        if _is_thin(fault) and not any(x.problem for x in fault.trials):
            nearest = trials.worst(fault.trials)
            details.append(("thin margin", f"in {nearest.name}, {nearest.nearest}"))
        if fault.fault in self._plan.evidence.unsettled and not fault.note:
            details.append(("note", "its search was stopped"))
        note = _SAID_ABOVE.sub("", fault.note) if _is_urgent(fault) else fault.note
        return details + [("note", note)] * bool(note)


def settles(fault: FaultVerdict) -> bool | None:
    """None if that was not measured, or if the fault is not covered and yet has no time to shutdown."""
    if fault.holds_for is not None:
        return False
    return True if fault.covered and fault.followed_for is not None else None


def all_trials(fault: FaultVerdict) -> list[Trial]:
    """The named scenarios that decide, and then those with draws."""
    return [*fault.trials, *filter(None, (fault.drawn, fault.envelope))]


def _units_of(plant: str | Plant, plan: ReconfigurationPlan) -> _Units:
    try:
        found = with_spares(load_plant(plant), plan.spares)
    except BumplessError:  # a stored plan is worth a table even where its plant is not to be had
        return _Units("time units", {})
    return _Units(found.time_unit, {valve.tag: valve.unit for valve in found.inputs})


def _is_thin(fault: FaultVerdict) -> bool:
    return fault.margin is not None and fault.margin < THIN_MARGIN


def _is_urgent(fault: FaultVerdict) -> bool:
    return fault.needs_diagnosis_within is not None


def _tone(fault: FaultVerdict) -> Tone:
    return "thin" if _is_thin(fault) or _is_urgent(fault) or fault.holds_for is not None else "good"


def _why_not(fault: FaultVerdict) -> list[tuple[str, str]]:
    failing = [trial for trial in all_trials(fault) if trial.problem]
    facts = {
        "note": fault.note,
        "fails": _failure(trials.worst(uncomputed(failing) or failing)) if failing else "",
        "spares": ", ".join(fault.spares),
        "gives up": ", ".join(fault.gives_up),
        "cannot survive": ", ".join(fault.cannot_survive),
    }
    return [(label, text) for label, text in facts.items() if text]


def _failure(trial: Trial) -> str:
    return f"{trial.runs - trial.passed} of {trial.runs} runs of {trial.name} ({trial.problem})"


def _risk(fault: FaultVerdict) -> str:
    if fault.risk is None:
        return UNKNOWN if fault.covered else NOT_APPLICABLE
    return f"≤ {_rounded(100 * fault.risk, 2, ROUND_CEILING):g} %"


def _compared(sacrifice: Sacrifice) -> str:
    healthy, planned = sacrifice.healthy, sacrifice.planned
    if healthy <= 0:
        against = f"healthy {number(healthy, 3)}"
    elif sacrifice.is_total:
        against = f"{100 * (planned / healthy - 1):+.1f} %"
    else:
        against = f"×{number(planned / healthy, 2)}"
    return f"{quantity(planned, sacrifice.unit, 3 if sacrifice.is_total else 2)} ({against})"


def _rounded(value: float, digits: int, towards: str) -> float:
    """A bound is rounded to its safe side, once the noise of binary fractions is gone."""
    return float(Context(digits, towards).create_decimal(f"{value:.12g}"))
