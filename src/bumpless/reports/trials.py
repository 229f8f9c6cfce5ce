"""What the reports of validations and plans share: how trials are shown, and their replay files."""

from collections.abc import Sequence

from bumpless.commissioning.campaign import Campaign
from bumpless.commissioning.evaluation import uncomputed
from bumpless.commissioning.records import THIN_MARGIN, FaultResult, Trial, least_margin
from bumpless.reports.html.page import Cell, Listing, Listings, Part
from bumpless.reports.trends import Trends

MOST_SWITCHES = 12
MOST_REPLAY_BYTES = 1_000_000
_DRAWN = ("faults", "disturbances", "setpoints", "parameters", "initial", "diagnosis_delay")
MARGIN_NOTE = (
    "The margin is the least share left, in any run, of the distance from the operating point to a shutdown "
    f"limit; below {100 * THIN_MARGIN:.0f} % it is thin. A failure links to the file that replays it."
)


def as_percent(share: float) -> str:
    return f"{100 * share:.{1 if share < THIN_MARGIN else 0}f} %"


def named(fault: FaultResult) -> str:
    """With its parts, if its name does not tell them."""
    told = all(part in fault.fault for part in fault.parts)
    return fault.fault if told else f"{fault.fault} ({', '.join(fault.parts)})"


def worst(trials: Sequence[Trial]) -> Trial:
    """The one that fails most often, or else comes nearest to a limit, or else has the largest errors."""
    return min(trials, key=lambda x: (x.passed / x.runs, x.margin or 0.0, -sum(x.iae.values())))


class Replays:
    """Makes the cells of a matrix, and keeps the scenario file of each failure in them."""

    def __init__(self) -> None:
        self._files: list[Listing] = []
        self._bytes = self._left_out = 0

    def cell(
        self, subject: str, trials: Sequence[Trial], accepted: bool = False, then: str = ""
    ) -> Cell | None:
        """`accepted` says that the few runs that fail are within what the campaign allows."""
        if not trials:
            return None
        anchors = {trial.name: self._keep(subject, trial) for trial in trials if trial.problem}
        passed, runs = sum(trial.passed for trial in trials), sum(trial.runs for trial in trials)
        margin, anchor = least_margin(trials), anchors.get(worst(trials).name, "")
        if unknown := uncomputed(trials):
            return Cell("? not computed", "thin", then, anchors[unknown[0].name])
        if passed < runs and not accepted:
            return Cell(f"✕ {runs - passed} of {runs} fail", "bad", then, anchor)
        if passed < runs:
            return Cell(f"! {passed} of {runs} pass", "thin", then, anchor)
        if margin is None:
            return Cell("✓ passes", "good", then)
        thin = margin < THIN_MARGIN
        return Cell(f"{'!' if thin else '✓'} {as_percent(margin)}", "thin" if thin else "good", then)

    def commands(self) -> list[str]:
        return ["run failure-1.toml --report failure.html"] if self._files else []

    def parts(self) -> list[Part]:
        parts: list[Part] = [Listings("A scenario file for each failure, for bumpless run", self._files)]
        if self._left_out:
            parts.append(
                f"{self._left_out} more are left out; bumpless validate --replays FOLDER writes all."
            )
        return parts

    def _keep(self, subject: str, trial: Trial) -> str:
        if self._bytes > MOST_REPLAY_BYTES:
            self._left_out += 1
            return ""
        anchor, text = f"failure-{len(self._files) + 1}", trial.replay.to_toml()
        caption = f"{subject}, {trial.name}: {trial.problem}"
        self._files.append(Listing(f"{anchor}.toml", text, caption, anchor))
        self._bytes += len(text)
        return anchor


def switch_trends(fault: FaultResult) -> Trends:
    """With and without the switch, in the same noise and draws, in the scenario that is worst without it."""
    hardest = worst(fault.unreconfigured or fault.reconfigured)
    switched = next((x for x in fault.reconfigured if x.name == hardest.name), worst(fault.reconfigured))
    # All that a campaign can draw goes with the run's number.
    own = ("run", "duration", *_DRAWN) if switched.name == hardest.name else ("run",)
    scenario = switched.replay.model_copy(update={key: getattr(hardest.replay, key) for key in own})
    without = scenario.replace(reconfigure=(), name=f"{scenario.structure} alone")
    stored = [
        switched if scenario == switched.replay else None,
        hardest if fault.unreconfigured and switched.name == hardest.name else None,
    ]
    return Trends([scenario.replace(name=f"{scenario.structure} with the rule"), without], stored)


def conditions(campaign: Campaign) -> dict[str, str]:
    """The facts that say for which plant the results hold."""
    parameters = ", ".join(
        f"{name} is drawn" if isinstance(value, dict) else f"{name} = {value:g}"
        for name, value in campaign.parameters.items()
    )
    return {"mode": campaign.mode} | ({"parameters": parameters} if parameters else {})


def campaign_file(campaign: Campaign) -> Listing:
    return Listing("campaign.toml", campaign.to_toml(), "the scenarios, faults, requirements and seeds")
