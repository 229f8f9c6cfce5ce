"""When to switch, and to what."""

from dataclasses import dataclass
from typing import Self

from pydantic import model_validator

from bumpless.controllers.configuration import Configuration
from bumpless.model.errors import InputError
from bumpless.model.spec import Names, Spec, Time


class Reconfigure(Spec):
    """A switch to the structure `to`: once all the parts in `when` have failed, or at the time `at`.

    Of the rules that match, the one with the most parts wins, and among equals the latest to match.
    When none matches any longer, the structure that was in force without them returns.

    Attributes
    ----------
    after
        The time from the last of those failures to the switch; by default the diagnosis delay. In a
        scenario with diagnosers nobody knows when a part failed, and it counts from the diagnosis.
    until
        The time at which a timed switch is undone, or from which a rule no longer applies.
    """

    to: str
    when: Names = ()
    at: Time | None = None
    after: Time | None = None
    until: Time | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.when) == (self.at is not None):
            raise InputError('give either when = ["failed part", …] or at = "a time"')
        if self.at is not None and self.after is not None:
            raise InputError("after belongs with when; for a timed switch, add it to at")
        return self


@dataclass(frozen=True, eq=False)
class PreparedSwitch:
    """A rule, or with no `parts` a timed switch, in tags and instants."""

    name: str
    configuration: Configuration
    parts: frozenset[str]
    start: int
    end: int | None
    delay: int | None
    """In periods from the failure; None leaves it to the diagnosis."""
