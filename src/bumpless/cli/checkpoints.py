"""The partial plans at and beside the output of harden: saved as it goes, and found again to resume."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import bumpless as bl
from bumpless.cli.printing import note
from bumpless.cli.writing import attempt
from bumpless.commissioning.hardening.draft import Draft
from bumpless.commissioning.records import ReconfigurationPlan, kept_beside, place_for
from bumpless.commissioning.stored.plan_file import plan_content
from bumpless.model import file_kinds
from bumpless.model.errors import InputError
from bumpless.model.files import decode_text, is_file, user_path
from bumpless.model.toml import parse_toml
from bumpless.scenarios.files import EVIDENCE, stored_evidence


class Checkpoints:
    def __init__(self, output: Path | None) -> None:
        self._output = output
        self.latest: Path | None = None
        """The file that holds this search's plan so far."""

    def to_resume(self, campaign: bl.Campaign, **search: Any) -> ReconfigurationPlan | None:
        """The partial plan of this search that has come furthest. It says so, or why it takes none."""
        found = _partial_plans(user_path(self._output)) if self._output else {}
        if not found:
            return None
        draft = Draft(campaign, **search)
        objections = {x: draft.objection_to(plan) if plan else "it is damaged" for x, plan in found.items()}
        fitting = {path: plan for path, plan in found.items() if plan and not objections[path]}
        if not fitting:
            for path, objection in objections.items():
                note(f"The partial plan {path} is not resumed, since {objection}.")
            return None
        self.latest = min(fitting, key=lambda path: len(fitting[path].evidence.unsettled))
        plan = fitting[self.latest]
        settled = len(plan.faults) - len(plan.evidence.unsettled)
        note(f"Resuming from {self.latest}, which has settled {settled} of {len(plan.faults)} faults.")
        return plan

    def save(self, plan: ReconfigurationPlan) -> None:
        """On the way, when a failure must not end the search."""
        place = self._output and place_for(plan, self._output)
        if place and (failure := attempt(lambda path: self._keep(plan, path), place)):
            warnings.warn(f"the search goes on without a checkpoint: {failure}", stacklevel=1)

    def last_writer(self, plan: ReconfigurationPlan) -> dict[Path | None, Callable[[Path], None]]:
        """For `writing`. A search that is interrupted before it has settled anything leaves no file."""
        output, evidence = self._output, plan.evidence
        if not output or (evidence.interrupted and len(evidence.unsettled) == len(plan.faults)):
            return {}

        def write(place: Path) -> None:
            self._keep(plan, place)
            if place != user_path(output):
                note(f"warning: {kept_beside(output, place)}")

        return {place_for(plan, output): write}

    @property
    def whereabouts(self) -> str:
        if self.latest:
            return f"{self.latest} holds the plan so far, and the same command goes on from there"
        return (
            f"nothing was written to {self._output}"
            if self._output
            else "with -o FILE, a search can be resumed"
        )

    def _keep(self, plan: ReconfigurationPlan, place: Path) -> None:
        """Save it, and remove the checkpoint that it supersedes."""
        plan.save(place)
        superseded, self.latest = self.latest, place
        if self._output and superseded and superseded not in (place, user_path(self._output)):
            with suppress(OSError):
                superseded.unlink()


def _partial_plans(output: Path) -> dict[Path, ReconfigurationPlan | None]:
    """Wherever `place_for` may have put one. None stands for one that cannot be read."""
    name = re.compile(rf"{re.escape(output.stem)}\.partial(-\d+)?{re.escape(output.suffix)}")
    paths, found = [output], dict[Path, ReconfigurationPlan | None]()
    with suppress(OSError):
        paths += sorted(path for path in output.parent.iterdir() if name.fullmatch(path.name))
    for path in paths:
        with suppress(OSError, InputError):
            if is_file(path) and file_kinds.kind_at(path) == file_kinds.PLAN:
                # Not load_plan, which would make the file an input of the command.
                text = decode_text(path.read_bytes(), path)
                found[path] = None
                if stored_evidence(parse_toml(text, path, skip=rf"{EVIDENCE}\.")).get("complete", True):
                    del found[path]
                else:
                    found[path] = ReconfigurationPlan(**plan_content(parse_toml(text, path)))
    return found
