"""Carries out one run's faults, their diagnosis, and the switches that follow."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from bumpless.reconfig.entries import Agenda, Turn
from bumpless.reconfig.faults import PlannedFault
from bumpless.reconfig.hardware import effectiveness, set_faults
from bumpless.reconfig.rules import PlannedSwitch
from bumpless.reconfig.switch import Switchboard


class Supervisor:
    """The diagnosis is perfect, after a fixed delay. A repair is a deliberate act, and is known at once."""

    def __init__(
        self,
        agenda: Agenda,
        board: Switchboard,
        faults: Sequence[PlannedFault],
        switches: Sequence[PlannedSwitch],
        diagnosis_periods: int,
    ) -> None:
        """The first of `switches` is the starting structure."""
        self._agenda, self._board, self._switches = agenda, board, switches
        self._diagnosis_periods = diagnosis_periods
        self._active: dict[str, list[PlannedFault]] = defaultdict(list)
        self._diagnosed: dict[str, list[PlannedFault]] = defaultdict(list)
        self._failed_since: dict[str, int] = {}
        self._known_since: dict[str, int] = {}
        self._in_force = switches[0]
        self._timed = switches[0]
        self._rule: PlannedSwitch | None = None
        for fault in faults:
            agenda.add(fault.start, Turn.STARTING, partial(self._fail, fault))
            agenda.add(fault.end, Turn.ENDING, partial(self._repair, fault))
        for switch in switches[1:]:
            agenda.add(None if switch.parts else switch.start, Turn.SWITCH, self._review)
            agenda.add(switch.end, Turn.SWITCH, self._review)

    def _fail(self, fault: PlannedFault) -> None:
        agenda, part = self._agenda, fault.target
        self._active[part].append(fault)
        self._set_hardware(fault)
        agenda.log("fault", part, fault.describe())
        self._failed_since.setdefault(part, fault.start)
        agenda.add(fault.start + self._diagnosis_periods, Turn.DIAGNOSIS, partial(self._diagnose, fault))
        for rule in self._switches:
            if part in rule.parts and rule.delay is not None:
                agenda.add(fault.start + rule.delay, Turn.SWITCH, self._review)

    def _diagnose(self, fault: PlannedFault) -> None:
        part = fault.target
        if fault in self._active[part]:
            self._agenda.log("diagnosis", part, f"diagnosed: {fault.describe()}")
            self._diagnosed[part].append(fault)
            self._known_since.setdefault(part, self._agenda.now)
            self._agenda.add(self._agenda.now, Turn.SWITCH, partial(self._respond, part))

    def _repair(self, fault: PlannedFault) -> None:
        part = fault.target
        self._active[part].remove(fault)
        self._set_hardware(fault)
        self._agenda.log("repair", part, f"repaired: {fault.describe()}")
        if fault in self._diagnosed[part]:
            self._diagnosed[part].remove(fault)
        if not self._active[part]:
            del self._failed_since[part]
            self._known_since.pop(part, None)
        self._agenda.add(self._agenda.now, Turn.SWITCH, partial(self._respond, part))

    def _set_hardware(self, fault: PlannedFault) -> None:
        plant, period = self._board.configuration.plant, self._agenda.timing.period
        set_faults(self._agenda.lane, plant, period, fault, self._active[fault.target])

    def _respond(self, part: str) -> None:
        """Act on what is now known of a part."""
        board, known = self._board, self._diagnosed[part]
        board.know_effectiveness(part, effectiveness(known))
        lost = any(fault.kind == "sensor_loss" for fault in known)
        if lost != (part in board.lost):
            board.lost ^= {part}
            board.update_modes()
        self._review()

    def _review(self) -> None:
        """Switch if the rule that applies, or the timed structure, is no longer the same."""
        now = self._agenda.now
        current = [
            each for each in self._switches if self._applies_from(each) <= now < (each.end or math.inf)
        ]
        timed = max(reversed([each for each in current if not each.parts]), key=lambda each: each.start)
        rules = [each for each in current if each.parts]
        rule = max(rules, key=lambda each: (len(each.parts), self._applies_from(each)), default=None)
        if rule is not self._rule:
            wanted = rule or timed
        elif timed is not self._timed:
            wanted = timed if timed.start == now else rule or timed
        else:
            return
        self._timed, self._rule = timed, rule
        if wanted.name != self._in_force.name:
            cause = f", as {' and '.join(sorted(wanted.parts))} failed" if wanted.parts else ""
            self._agenda.log(
                "switch", wanted.name, f"switch from {self._in_force.name} to {wanted.name}{cause}"
            )
            self._board.switch_to(wanted.configuration)
        self._in_force = wanted

    def _applies_from(self, switch: PlannedSwitch) -> float:
        since = self._known_since if switch.delay is None else self._failed_since
        latest = max((since.get(part, math.inf) for part in switch.parts), default=switch.start)
        return latest + (switch.delay or 0)
