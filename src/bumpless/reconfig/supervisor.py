"""Carries out one run's faults, their diagnosis, and the switches that follow."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, partial

from bumpless.controllers.configuration import Configuration
from bumpless.reconfig.diagnosis.detector import Finding
from bumpless.reconfig.diagnosis.ideal import Announcement
from bumpless.reconfig.diagnosis.watch import Diagnosis, Watch
from bumpless.reconfig.entries import Agenda, Turn
from bumpless.reconfig.fault_kinds import FAULT_KINDS, PreparedFault, SensorLoss
from bumpless.reconfig.rules import PreparedSwitch
from bumpless.reconfig.switch import Switchboard
from bumpless.results.records import Event

_CAUSES = ("fault", "disturbance", "setpoint", "manual")
"""The kinds of event after which an anomaly is no false alarm."""
_WORDING = {
    "diagnosis": "diagnosed",
    "misdiagnosis": "misdiagnosed",
    "false_alarm": "false alarm",
    "anomaly": "anomaly",
}


class Supervisor:
    """Acts on every diagnosis alike; only its log tells the right ones from the wrong.

    A diagnosis stands until its part is repaired. A repair is a deliberate act, and is known at once.
    """

    def __init__(
        self,
        agenda: Agenda,
        board: Switchboard,
        faults: Sequence[PreparedFault],
        switches: Sequence[PreparedSwitch],
        diagnosis: Diagnosis,
        stream: str,
    ) -> None:
        """The first of `switches` is the starting structure. `stream` decides an ideal diagnoser's luck."""
        self._agenda, self._board, self._switches = agenda, board, switches
        self._perfect = diagnosis.is_perfect
        self._watch = Watch(agenda.lane, board.configuration.plant, diagnosis.detectors)
        self._active: dict[str, list[PreparedFault]] = defaultdict(list)
        self._diagnosed: dict[str, list[Announcement]] = defaultdict(list)
        self._acted_on: dict[str, list[PreparedFault]] = defaultdict(list)
        """By part, the faults for which a rule has fired, perhaps ahead of their diagnosis."""
        self._failed_since: dict[str, int] = {}
        self._known_since: dict[str, int] = {}
        self._in_force = switches[0]
        self._timed = switches[0]
        self._rule: PreparedSwitch | None = None
        for fault in faults:
            agenda.add(fault.start, Turn.STARTING, partial(self._fail, fault))
            agenda.add(fault.end, Turn.ENDING, partial(self._repair, fault))
        for announcement in diagnosis.announcements(faults, stream, agenda.timing.last_sample):
            agenda.add(announcement.sample, Turn.DIAGNOSIS, partial(self._announce, announcement))
        for switch in switches[1:]:
            agenda.add(None if switch.parts else switch.start, Turn.SWITCH, self._review)
            agenda.add(switch.end, Turn.SWITCH, self._review)

    def _fail(self, fault: PreparedFault) -> None:
        agenda, part = self._agenda, fault.target
        self._active[part].append(fault)
        self._set_hardware(fault)
        agenda.log("fault", part, fault.describe())
        self._failed_since.setdefault(part, fault.start)
        if self._perfect:
            self._start_rules(part)

    def _start_rules(self, part: str) -> None:
        for rule in self._switches:
            if part in rule.parts and rule.delay is not None:
                self._agenda.add(self._agenda.now + rule.delay, Turn.SWITCH, self._review)

    def listen(self) -> None:
        """After the kernel has halted: take in what the detectors found at the instant that has just run."""
        for finding in self._watch.findings(self._board.lost):
            if finding.anomaly:
                explained = any(event.kind in _CAUSES for event in self._agenda.events)
                self._log("anomaly" if explained else "false_alarm", finding, self._agenda.now - 1)
            else:
                self._announce(Announcement(self._agenda.now - 1, finding, None))

    def _announce(self, announcement: Announcement) -> None:
        finding, cause = announcement.finding, announcement.cause
        part, known = finding.part, self._diagnosed[finding.part]
        if cause is not None and cause not in self._active[cause.target]:
            return
        if finding.estimator and known and known[0].finding.estimator == finding.estimator:
            known[0] = announcement
            self._board.know_effectiveness(part, finding.effectiveness)
            return
        if cause is None:
            is_news = not known or (finding.lost and not any(each.finding.lost for each in known))
        else:
            is_news = not any(each.cause is cause or each.cause is None for each in known)
        if not is_news:
            return
        kind = "diagnosis" if self._active[part] else "misdiagnosis" if self._failed_since else "false_alarm"
        self._log(kind, finding, announcement.sample)
        known.append(announcement)
        self._known_since.setdefault(part, self._agenda.now)
        self._agenda.add(self._agenda.now, Turn.SWITCH, partial(self._respond, part))
        if not self._perfect:
            self._start_rules(part)

    def _log(self, kind: str, finding: Finding, sample: int) -> None:
        self._agenda.log(kind, finding.part, f"{_WORDING[kind]}: {finding.text}", sample)

    def _repair(self, fault: PreparedFault) -> None:
        repaired = fault.target
        self._active[repaired].remove(fault)
        self._set_hardware(fault)
        self._agenda.log("repair", repaired, f"repaired: {fault.describe()}")
        if not self._active[repaired]:
            del self._failed_since[repaired]
            self._diagnosed[repaired].clear()
            self._watch.restart(repaired)
        blamed = [part for part, known in self._diagnosed.items() if any(x.cause is fault for x in known)]
        for part in dict.fromkeys([repaired, *blamed]):
            self._diagnosed[part] = [each for each in self._diagnosed[part] if each.cause is not fault]
            if not self._diagnosed[part] and not self._active[part]:
                self._known_since.pop(part, None)
            self._agenda.add(self._agenda.now, Turn.SWITCH, partial(self._respond, part))

    def _set_hardware(self, fault: PreparedFault) -> None:
        part, period = self._board.configuration.plant.signals[fault.target], self._agenda.timing.period
        present = [each for each in self._active[fault.target] if each.kind == fault.kind]
        FAULT_KINDS[fault.kind](fault.target).set(self._agenda.lane, part, present, period)

    def _respond(self, part: str) -> None:
        """Act on what is now known of a part."""
        board, known = self._board, [announcement.finding for announcement in self._diagnosed[part]]
        board.know_effectiveness(part, math.prod(finding.effectiveness for finding in known))
        self._update_lost(part)
        self._review()

    def _update_lost(self, part: str) -> None:
        diagnosed = any(announcement.finding.lost for announcement in self._diagnosed[part])
        acted_on = [fault for fault in self._acted_on[part] if fault in self._active[part]]
        lost = diagnosed or any(fault.kind == SensorLoss.name for fault in acted_on)
        if lost != (part in self._board.lost):
            self._board.lost ^= {part}
            self._board.update_modes()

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
        if self._perfect and wanted.delay is not None:
            for part in sorted(wanted.parts):
                self._acted_on[part] = list(self._active[part])
                self._update_lost(part)
        if wanted.name != self._in_force.name:
            cause = f", as {' and '.join(sorted(wanted.parts))} failed" if wanted.parts else ""
            text = f"switch from {self._in_force.name} to {wanted.name}{cause}"
            valves = _reassigned(self._board.configuration, wanted.configuration)
            time = self._agenda.timing.time(now)
            self._agenda.events.append(Event(time, "switch", wanted.name, text, valves))
            self._board.switch_to(wanted.configuration)
        self._in_force = wanted

    def _applies_from(self, switch: PreparedSwitch) -> float:
        since = self._failed_since if self._perfect and switch.delay is not None else self._known_since
        latest = max((since.get(part, math.inf) for part in switch.parts), default=switch.start)
        return latest + (switch.delay or 0)


@lru_cache(maxsize=256)
def _reassigned(old: Configuration, new: Configuration) -> tuple[str, ...]:
    """The valves that get another loop, a first one or none."""
    before, after = ({(block.identity, block.output) for block in each.blocks} for each in (old, new))
    moved = {output for _, output in before ^ after}
    return tuple(valve.tag for valve in new.plant.inputs if valve.tag in moved)
