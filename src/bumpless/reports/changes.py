"""What a switch changes in a structure."""

from collections.abc import Sequence
from typing import NamedTuple

from bumpless.controllers.block import Block
from bumpless.controllers.loop import Loop
from bumpless.results.wording import number


class Change(NamedTuple):
    kind: str
    """One of "dropped", "new" and "retuned"."""
    block: Block
    earlier: Block | None = None
    """For one that is retuned, what it was."""

    @property
    def was(self) -> str:
        """To follow its settings."""
        return f" (was {settings(self.earlier)})" if self.earlier else ""

    @property
    def subject(self) -> str:
        """A loop's pairing, or what another block writes."""
        block = self.block
        return (
            f"{block.cv} → {block.mv}" if isinstance(block, Loop) else f"{block.output} ({block.file_kind})"
        )

    def describe(self) -> str:
        if not isinstance(self.block, Loop):
            return self.block.describe() + self.was
        return self.subject + f": {settings(self.block)}{self.was}" * (self.kind != "dropped")


def changes(old: Sequence[Block], new: Sequence[Block]) -> list[Change]:
    """The blocks that go, and then those that come or differ."""
    earlier, later = ({block.identity: block for block in blocks} for blocks in (old, new))
    found = [Change("dropped", block) for block in old if block.identity not in later]
    for block in new:
        if (was := earlier.get(block.identity)) != block:
            found.append(Change("retuned" if was else "new", block, was))
    return found


def settings(block: Block) -> str:
    """A loop's tunings and set point, or all that any other block does."""
    if not isinstance(block, Loop):
        return block.describe()
    shown = block if block.proportional_band else block.replace(kc=float(number(block.kc)))
    return shown.describe().partition(": ")[2]
