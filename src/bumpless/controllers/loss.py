"""What the loss of sensors does to a structure: which blocks go blind, and what selectors leave out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from bumpless.controllers.block import Block
from bumpless.controllers.relations import Relation, Selector
from bumpless.model.plant import Plant


@dataclass(frozen=True)
class Loss:
    blinded: tuple[Block, ...]
    """The blocks that cannot run."""
    left_out: dict[str, frozenset[str]]
    """By the output of each selector that goes on, the inputs that it does without."""
    out_of_control: tuple[Block, ...]
    """The blinded blocks that are loops, or that move a valve or a set point."""
    blind: frozenset[str]
    """The signals that are not to be trusted."""

    def bypassed(self, block: Block) -> Block:
        """The block; a selector that goes on is rewritten without the inputs that it leaves out."""
        if isinstance(block, Selector) and block.output in self.left_out:
            return block.without(self.left_out[block.output])
        return block


def loss_of(plant: Plant, blocks: Sequence[Block], lost: Collection[str]) -> Loss:
    """`blocks` are in running order."""
    blind = {tag for tag, behind in plant.sensors_behind.items() if not behind.isdisjoint(lost)}
    constants: set[str] = set()
    blinded, left_out = [], {}
    for block in blocks:
        if isinstance(block, Relation) and constants.issuperset(block.inputs):
            constants.add(block.output)
        if blind.isdisjoint(block.inputs) or block.traits.keeps_watch:
            continue
        if set(block.traits.selects_among) - blind - constants:  # a fixed bound alone is no measurement
            left_out[block.output] = frozenset(blind.intersection(block.inputs))
        else:
            blinded.append(block)
            if not block.traits.holds_when_blind:
                blind.add(block.output)
    acting = (block for block in blinded if block.traits.holds_when_blind or block.output in plant.signals)
    return Loss(tuple(blinded), left_out, tuple(acting), frozenset(blind))
