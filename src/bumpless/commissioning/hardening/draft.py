"""A plan in the making: what is settled so far, as a plan, and from a partial plan."""

from collections.abc import Iterable

from bumpless.commissioning.campaign import MAX_SEEDS, Campaign
from bumpless.commissioning.hardening.bench import evaluator_for
from bumpless.commissioning.hardening.rescue import Settings, Settled
from bumpless.commissioning.hardening.tasks import Assignment
from bumpless.commissioning.records import Evidence, FaultVerdict, ReconfigurationPlan, Trial, Upset
from bumpless.commissioning.trial_set import TrialSet, with_defaults
from bumpless.commissioning.tuning import free_name, one_structure
from bumpless.design.dynamics.plant_defaults import design_defaults
from bumpless.model.digest import digest
from bumpless.model.errors import InputError, choose
from bumpless.model.plant import Plant
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import joined
from bumpless.scenarios.scenario import Definitions
from bumpless.simulation.preparation import prepare
from bumpless.studies.fingerprint import model_fingerprint

MAX_EFFORT = 100
Parts = tuple[str, ...]
_STOPPED = "the search was stopped before it was settled"


class Draft:
    """It checks the campaign and the options of `harden`."""

    def __init__(self, campaign: Campaign, *, effort: int, spares: str, fresh_seeds: int) -> None:
        for name, value, most in (("effort", effort, MAX_EFFORT), ("fresh_seeds", fresh_seeds, MAX_SEEDS)):
            if isinstance(value, bool) or not isinstance(value, int) or not 1 <= value <= most:
                raise InputError(f"{name} is from 1 to {most}, not {value!r}")
        spares = choose("choice of spares", spares, ("any", "none"))
        self._settings, campaign = Settings(effort, fresh_seeds, spares == "any"), with_defaults(campaign)
        if campaign.reconfigure:
            raise InputError("the campaign has rules already; remove them, or check them with validate")
        self.trial_set = trial_set = TrialSet(campaign, one_structure(campaign))
        evaluator_for(trial_set, 1, only_trips=False)  # it checks the requirements
        self.search = Evidence(
            campaign=campaign,
            effort=effort,
            fresh_seeds=fresh_seeds,
            spares=spares,
            model=model_fingerprint(trial_set.plant),
            library=library_fingerprint(trial_set),
        )
        """All that the result depends on."""
        self.faults: dict[Parts, list[str]] = {}
        """The names of the faults that share each rule."""
        as_first_listed: dict[frozenset[str], Parts] = {}
        for case in trial_set.faults:
            parts = as_first_listed.setdefault(frozenset(case.parts), case.parts)
            self.faults.setdefault(parts, []).append(case.name)
        self._names: dict[Parts, str] = {}
        for parts in self.faults:
            wanted = f"{trial_set.name}-{'-'.join(parts)}"
            self._names[parts] = free_name(wanted, campaign, list(self._names.values()))
        self.envelope: tuple[Upset, ...] | None = None
        self.settled: dict[Parts, Settled] = {}

    def assignment(self, parts: Parts, others: Iterable[Parts]) -> Assignment:
        """The rules of the `others` may fire too."""
        assert self.envelope is not None
        faults = tuple(self.faults[parts])
        return Assignment(faults, self.envelope, self._names[parts], self._rules(others), self._settings)

    def plan(self, *, complete: bool = False, interrupted: bool = False) -> ReconfigurationPlan:
        trial_set, rules = self.trial_set, self._rules(self.faults)
        settled = [self.settled[parts] for parts in self.faults if parts in self.settled]
        verdicts = {verdict.fault: verdict for each in settled for verdict in each.faults}
        stopped = {"covered": False, "structure": trial_set.name, "note": _STOPPED}
        return ReconfigurationPlan(
            description=f"Reconfiguration plan for {trial_set.name} on {trial_set.plant.name}.",
            spares=joined(trial_set.campaign.spares, rules.spares),
            reconfigure=rules.reconfigure,
            structures=trial_set.campaign.structures | rules.structures,
            evidence=self.search.replace(
                faults=[
                    verdicts.get(x.name) or FaultVerdict(fault=x.name, parts=x.parts, **stopped)
                    for x in trial_set.faults
                ],
                attempts=[attempt for each in settled for attempt in each.attempts],
                envelope=self.envelope or (),
                unsettled=[case.name for case in trial_set.faults if case.name not in verdicts],
                complete=complete,
                interrupted=interrupted,
            ),
        )

    def _rules(self, among: Iterable[Parts]) -> Definitions:
        found = {x: self.settled[x] for x in among if x in self.settled and self.settled[x].structure}
        return Definitions(
            reconfigure=[
                Reconfigure(when=parts, to=self._names[parts], after=x.after) for parts, x in found.items()
            ],
            structures={self._names[parts]: each.structure for parts, each in found.items()},
            spares=joined(*(each.spares for each in found.values())),
        )

    def objection_to(self, partial: ReconfigurationPlan) -> str:
        """Why this search cannot go on from that plan; empty if it can."""
        own, other = self.search, partial.evidence
        if other.edited:
            return "it has been edited since harden wrote it"
        if other.effort is None or own.model.split()[:1] != other.model.split()[:1]:
            return "another release of Bumpless began it"
        differences = [
            f"{key.replace('_', ' ')} {getattr(other, key)}"
            for key in ("effort", "spares", "fresh_seeds")
            if getattr(own, key) != getattr(other, key)
        ]
        if own.model != other.model:
            differences.append("another plant")
        elif own.campaign.to_toml() != other.campaign.to_toml():
            differences.append("another campaign")
        elif own.library != other.library:
            differences.append("other files in the plant's library, or another detector function")
        return f"its search had {' and '.join(differences)}" if differences else ""

    def take_over(self, partial: ReconfigurationPlan) -> None:
        if not isinstance(partial, ReconfigurationPlan):
            raise InputError(f"resume is a plan, not {partial!r:.60}; read a plan's file with load_plan")
        if objection := self.objection_to(partial):
            raise InputError(f"the plan cannot be resumed, since {objection}; start afresh without it")
        evidence, spares = partial.evidence, {spare.name: spare for spare in partial.spares}
        verdicts, plant = {x.fault: x for x in partial.faults}, self.trial_set.campaign.plant
        for parts, names in self.faults.items():
            if set(names).isdisjoint(evidence.unsettled):
                self.envelope = evidence.envelope
                self.settled[parts] = Settled(
                    faults=[on_plant(verdicts[name], plant) for name in names],
                    attempts=[attempt for attempt in evidence.attempts if attempt.parts == parts],
                    structure=partial.structures.get(self._names[parts]),
                    after=next((rule.after for rule in partial.reconfigure if rule.when == parts), None),
                    spares=joined(*([spares[x] for x in verdicts[name].spares] for name in names)),
                )


def library_fingerprint(trial_set: TrialSet) -> str:
    """Of what a search takes by its name alone: structures, series, detectors and the defaults of design."""
    by_name = {scenario.name: scenario for case in trial_set.faults for scenario in case.scenarios}
    runs, plant = [trial_set.at_rest, *map(prepare, by_name.values())], trial_set.plant
    return digest([model_fingerprint(plant, runs), design_defaults(plant).to_dict()])


def on_plant(verdict: FaultVerdict, plant: str | Plant) -> FaultVerdict:
    """With this plant in its replays. A file has only the name of a plant that was built in Python."""

    def moved(trial: Trial) -> Trial:
        return trial.replace(replay=trial.replay.model_copy(update={"plant": plant}))

    return verdict.replace(
        unreconfigured=[moved(trial) for trial in verdict.unreconfigured],
        reconfigured=[moved(trial) for trial in verdict.reconfigured],
        drawn=verdict.drawn and moved(verdict.drawn),
        envelope=verdict.envelope and moved(verdict.envelope),
    )
