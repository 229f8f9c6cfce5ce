"""Sorts blocks so that each reads this instant's values, and refuses a cycle."""

from bumpless.controllers.block import Block
from bumpless.controllers.dcs.schedule import DownstreamSchedule
from bumpless.controllers.loop import Loop
from bumpless.model.aspects import signal_of
from bumpless.model.errors import InputError


def in_running_order(blocks: list[Block]) -> tuple[Block, ...]:
    """Each block after those that it reads, and otherwise as listed."""
    blocks = [_read_late(block, blocks) for block in blocks]
    writers = {block.output: block for block in blocks}
    ordered: dict[str, Block] = {}

    def place(block: Block, readers: tuple[str, ...]) -> None:
        if block.output in readers:
            names = (*readers[readers.index(block.output) :], block.output)[::-1]
            cycle = " → ".join(names)
            raise InputError(f"its cascade is a cycle, {cycle}; let one of these loops move a valve")
        if block.output not in ordered:
            for name in block.inputs:
                # The target of a computed measurement starts at that measurement's value.
                stem = signal_of(name)
                for earlier in dict.fromkeys((name, stem if stem not in (*readers, block.output) else name)):
                    if earlier in writers:
                        place(writers[earlier], (*readers, block.output))
            ordered[block.output] = block

    for block in blocks:
        place(block, ())
    return tuple(ordered.values())


def _read_late(block: Block, blocks: list[Block]) -> Block:
    """The block, with its schedule marked if that follows a signal computed from the block's output."""
    if not isinstance(block, Loop) or not block.schedule or block.schedule.of == block.mv:
        return block
    reads = {each.output: each.inputs for each in blocks}
    behind, pending = set[str](), [block.schedule.of]
    while pending:
        new = set(reads.get(pending.pop(), ())) - behind
        behind |= new
        pending += new
    if block.mv not in behind:
        return block
    return block.model_copy(update={"schedule": DownstreamSchedule(**block.schedule.model_dump())})
