"""What validation and hardening find, as frozen values that a file can hold."""

import itertools
import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import Field

from bumpless.commissioning.campaign import Campaign
from bumpless.commissioning.stored.json_form import parsed, with_plant_once
from bumpless.commissioning.stored.plan_file import plan_content, plan_text
from bumpless.controllers.structure import Structure
from bumpless.model import file_kinds
from bumpless.model.errors import BumplessError, InputError, at_place
from bumpless.model.files import PathLike, decode_text, is_file, read_text, user_path
from bumpless.model.outputs import write_text
from bumpless.model.spec import Spec
from bumpless.model.toml import parse_toml, read_toml
from bumpless.reconfig.spares import Spare, joined
from bumpless.scenarios.catalogue import load_plant
from bumpless.scenarios.files import EVIDENCE, stored_evidence, warn_of_partial_plan
from bumpless.scenarios.scenario import Definitions, Scenario

VALIDATION_VERSION = 2
THIN_MARGIN = 0.1
"""A margin is thin below this share of the distance from the operating point to a limit."""
EDITED = (
    "has been edited since harden wrote it, so its verdicts may not hold; check its rules with "
    "validate --include, or run harden again"
)


class Trial(Spec):
    """One scenario, run on several seeds."""

    name: str
    runs: int
    passed: int
    problem: str = ""
    """What went wrong in the worst run, if anything did."""
    margin: float | None = None
    """The least share left of the distance from the operating point to a limit; None without limits."""
    nearest: str = ""
    """In words, how near the worst run came to its nearest limit, and why the plant may not be at rest."""
    structure: str
    """The structure in force at the end of the worst run."""
    iae: dict[str, float] = Field(default_factory=dict)
    """Means over the runs that reached the end, like `totals`."""
    totals: dict[str, float] = Field(default_factory=dict)
    replay: Scenario
    """The scenario of the worst run, for `simulate`."""


def least_margin(results: Iterable[Any]) -> float | None:
    """The least `margin` of some runs, trials or faults; None if the plant has no limits."""
    return min((each.margin for each in results if each.margin is not None), default=None)


class FaultResult(Spec):
    """How a structure fares with one fault."""

    fault: str
    parts: tuple[str, ...]
    covered: bool
    structure: str
    """The structure that then runs the plant: the one that a rule switches to, or else the first."""
    unreconfigured: tuple[Trial, ...] = ()
    reconfigured: tuple[Trial, ...] = ()
    """Empty if no rule applies."""
    note: str = ""

    @property
    def trials(self) -> tuple[Trial, ...]:
        """The trials that decide whether the fault is covered: with its rule, if it has one."""
        return self.reconfigured or self.unreconfigured

    @property
    def margin(self) -> float | None:
        return least_margin(self.trials)


class Screens(Spec):
    """The steady-state measures of the loops beyond the stabilising ones."""

    pairs: tuple[tuple[str, str], ...]
    relative_gains: tuple[float, ...]
    niederlinski: float
    mu: float
    dic: str
    passes: bool
    """Whether the relative gains exceed 0.5 and every principal Niederlinski index is positive."""


class Stability(Spec):
    """The linearised closed loop, whole or with one loop in manual."""

    loop_out: str = ""
    stable: bool
    growth_rate: float | None = None
    """The largest real part of an eigenvalue that is not neutral, per time unit."""


class Verdict(Spec):
    """One candidate's result."""

    name: str
    verdict: str
    """Either "pass" or "fail"."""
    reasons: tuple[str, ...] = ()
    """Why it fails; for one that passes, what to be wary of."""
    warnings: tuple[str, ...] = ()
    screens: Screens | None = None
    stability: tuple[Stability, ...] = ()
    scenarios: tuple[Trial, ...] = ()
    faults: tuple[FaultResult, ...] = ()

    @property
    def coverage(self) -> float:
        """The share of the faults that it withstands."""
        return sum(fault.covered for fault in self.faults) / len(self.faults) if self.faults else 1.0

    @property
    def failures(self) -> dict[str, Trial]:
        """Every trial that had a problem, by a name that says which it is."""
        trials = {trial.name: trial for trial in self.scenarios}
        for fault in self.faults:
            trials |= {f"{fault.fault}, {trial.name}": trial for trial in fault.unreconfigured}
            trials |= {f"{fault.fault}, {trial.name}, reconfigured": trial for trial in fault.reconfigured}
        return {name: trial for name, trial in trials.items() if trial.problem}


class Validation(Spec):
    """The result of `validate`."""

    campaign: Campaign
    candidates: tuple[Verdict, ...]
    model: str = ""
    """The version of Bumpless and a fingerprint of the plant; empty in a file of format 1."""

    @property
    def passed(self) -> bool:
        """Whether every candidate passed."""
        return all(candidate.verdict == "pass" for candidate in self.candidates)

    def save(self, path: PathLike) -> None:
        """Write it as JSON, for `load_validation` and the report command."""
        header = {"kind": "validation", "format_version": VALIDATION_VERSION}
        content = header | with_plant_once(self.to_dict())
        write_text(path, file_kinds.VALIDATION, json.dumps(content, indent=1) + "\n")


class Sacrifice(Spec):
    """A product signal's mean absolute error, or a total such as the cost, over the named scenarios."""

    name: str
    unit: str
    is_total: bool = False
    healthy: float
    """Without the fault."""
    planned: float
    """With the fault and the plan."""


class FaultVerdict(FaultResult):
    """All that a plan says of one fault. Times are in the plant's unit, and count from the fault.

    A plan of format 1 holds only what a `FaultResult` does.
    """

    spares: tuple[str, ...] = ()
    """The transmitters and bypass valves that its rule needs, and that the campaign does not have."""
    needs_diagnosis_within: float | None = None
    """The time by which the switch must come, if the campaign's diagnosis delay is too long for the fault."""
    gives_up: tuple[str, ...] = ()
    """The signals that are no longer controlled."""
    sacrifices: tuple[Sacrifice, ...] = ()
    holds_for: float | None = None
    """The time until the plant would shut down; None if it settles."""
    followed_for: float | None = None
    """The length of the runs that decided `holds_for`. A longer `holds_for` continues their trend."""
    latest_switch: float | None = None
    """The latest switch that passes the named scenarios; None if they pass without one."""
    positions: tuple[float, float] | None = None
    """For a stuck valve, the range in which it may stick."""
    drawn: Trial | None = None
    """The named scenarios, at drawn sizes and times."""
    envelope: Trial | None = None
    """The upsets that the healthy structure rides out, less those in `cannot_survive`, drawn likewise."""
    cannot_survive: tuple[str, ...] = ()
    """The upsets of the envelope that trip the plant after all."""
    risk: float | None = None
    """The upper 95 % confidence bound on the share of the runs that trip, among those that decide."""


class Upset(Spec):
    """One step of the envelope, at the largest size that the healthy structure was seen to ride out."""

    name: str
    signal: str
    is_setpoint: bool = False
    change: float
    """In the signal's unit."""


class Attempt(Spec):
    """A structure that `harden` tried for some failed parts, at the best tuning that it found."""

    parts: tuple[str, ...]
    pairs: tuple[tuple[str, str], ...]
    """The (output, input) of its loops beyond the stabilising ones."""
    new_hardware: tuple[str, ...] = ()
    cost: float
    margin: float | None = None
    error: float | None = None
    """The mean absolute error of the product's signals in their scales; None if it did not pass."""
    structure: str = ""
    """Its name in the plan, if it was chosen."""
    refused: bool = False
    """Whether it reached the fresh seeds, and there failed or had less margin than an earlier choice."""
    spares: tuple[Spare, ...] = ()
    """Those of its new hardware that the plant does not have yet."""
    gives_up: tuple[str, ...] = ()
    definition: Structure | None = None
    """Kept for the alternatives: those that beat the chosen one in hardware, product or margin."""


class Evidence(Spec):
    """What a plan rests on: the campaign, each fault's trials, and every structure that was tried."""

    campaign: Campaign
    faults: tuple[FaultVerdict, ...] = ()
    attempts: tuple[Attempt, ...] = ()
    envelope: tuple[Upset, ...] = ()
    effort: int | None = None
    """Like `fresh_seeds`, the argument of `harden`; None in a plan of format 1."""
    fresh_seeds: int | None = None
    spares: str | None = None
    unsettled: tuple[str, ...] = ()
    """The faults whose search was stopped. A search that resumes takes the others as they are."""
    complete: bool = True
    """False if the search was interrupted, or ran out of time."""
    interrupted: bool = False
    model: str = ""
    """The version of Bumpless and a fingerprint of the plant, if the file holds them."""
    library: str = ""
    """A fingerprint of what the search took from the plant's library, and of its detector functions."""
    edited: bool = False
    """Whether a value in the plan's file was changed after it had been saved."""


class ReconfigurationPlan(Definitions):
    """The result of `harden`: structures and rules that any scenario can include, with their evidence."""

    evidence: Evidence

    @property
    def faults(self) -> tuple[FaultVerdict, ...]:
        return self.evidence.faults

    def apply_to(self, scenario: Scenario) -> Scenario:
        """The scenario with this plan's spares, structures and rules, as if it included the saved plan."""
        if not self.evidence.complete:
            warn_of_partial_plan("this")
        structures = self.structures | scenario.structures
        rules, spares = [*scenario.reconfigure, *self.reconfigure], joined(scenario.spares, self.spares)
        return scenario.replace(spares=spares, structures=structures, reconfigure=rules)

    def save(self, path: PathLike) -> None:
        """Write it as TOML: first the rules and structures, then the evidence.

        A partial plan never replaces a finished one, or one that covers more faults. It goes beside it,
        as NAME.partial.toml, with a warning.
        """
        place = place_for(self, path)
        write_text(place, file_kinds.PLAN, plan_text(self.to_dict(), _time_unit(self.evidence.campaign)))
        if place != user_path(path):
            warnings.warn(kept_beside(path, place), stacklevel=2)


def place_for(plan: ReconfigurationPlan, path: PathLike) -> Path:
    """Where to save a plan: at `path`, or beside it if a partial plan would replace a better one."""
    place = wanted = user_path(path)
    marks = itertools.chain(["partial"], (f"partial-{number}" for number in itertools.count(2)))
    while not plan.evidence.complete and _holds_better_plan(place, plan):
        place = wanted.with_name(f"{wanted.stem}.{next(marks)}{wanted.suffix}")
    return place


def kept_beside(path: PathLike, place: Path) -> str:
    """Says why a plan is not where it was asked for."""
    return (
        f"this plan is partial, so it is in {place}; {path} keeps its earlier plan, "
        "which is finished or covers more faults"
    )


def _holds_better_plan(path: Path, partial: ReconfigurationPlan) -> bool:
    try:
        if not is_file(path) or file_kinds.kind_at(path) != file_kinds.PLAN:
            return False
        # Not read_toml, which would make the file an input of the command.
        text = decode_text(path.read_bytes(), path)
        evidence = stored_evidence(parse_toml(text, path, skip=rf"{EVIDENCE}\.(?!faults)"))
        covered = sum(bool(fault.get("covered")) for fault in evidence.get("faults", ()))
    except OSError:  # the guard refuses a file that it cannot read
        return False
    except (InputError, TypeError, AttributeError):  # its verdicts are damaged, but its rules may be good
        return True
    return bool(evidence.get("complete", True)) or covered > sum(fault.covered for fault in partial.faults)


def _time_unit(campaign: Campaign) -> str:
    try:
        return load_plant(campaign.plant).time_unit
    except BumplessError:
        return "the plant's unit"


def load_plan(path: PathLike) -> ReconfigurationPlan:
    """The plan that `harden` saved, with its evidence. It warns if the file has been edited since."""
    content = read_toml(path)
    with at_place(path):
        plan = ReconfigurationPlan(**plan_content(content))
    if plan.evidence.edited:
        warnings.warn(f"{path} {EDITED}", stacklevel=2)
    return plan


def load_validation(path: PathLike) -> Validation:
    """The validation that `Validation.save`, or `bumpless validate -o`, stored."""
    text = read_text(path)
    with at_place(path):
        content = parsed(text)
        if content.pop("kind", None) != "validation":
            raise InputError("it is not a stored validation; make one with bumpless validate -o")
        if (version := content.pop("format_version", None)) not in range(1, VALIDATION_VERSION + 1):
            raise InputError(
                f"this Bumpless reads versions up to {VALIDATION_VERSION}, not {version!r}; upgrade Bumpless"
            )
        return Validation(**content)
