"""Works out how each block goes on at a switch. It touches no run: `switch` carries the answers out."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.loop import Loop
from bumpless.controllers.memory import Entry
from bumpless.controllers.relations import Relation
from bumpless.model.aspects import SETPOINT

Running = Mapping[str, Block]
"""The blocks that are in automatic, by their outputs, in running order."""
LeftOut = Mapping[str, frozenset[str]]
"""By the output of each running selector, the lost inputs that it does without."""


def stays(block: Block, before: Running) -> bool:
    """Whether the same block, perhaps with another tuning, was in automatic before."""
    earlier = before.get(block.output)
    return earlier is block or (earlier is not None and earlier.identity == block.identity)


def how_each_enters(
    before: Running,
    after: Running,
    valves: Collection[str],
    stepped: Collection[str],
    reselected: Collection[str],
    watched: Collection[str],
    newly_watched: Collection[str],
) -> dict[str, Entry]:
    """By output, how each block of `after` enters.

    A block that enters starts from where its output was, so those that read it are left undisturbed. They
    must see to two things themselves: the signals that have `stepped`, as a target does that the new
    structure states differently, and the outputs of the selectors that have `reselected` their sensors.
    A signal that is `watched` by an interlock takes its true value at once, and so counts as stepped. It
    keeps its past when a selector reselects, since a trip may hang on that past.
    One that is `newly_watched` may still be on an earlier ramp, which must end.
    """
    stepped, reselected = set(stepped), set(reselected)
    from_new_loops: set[str] = set()  # what incoming loops write, directly or through formulas
    found = {}
    for output, block in after.items():
        if not stays(block, before):
            entry = Entry.INCOMING
        elif block != before[output] or not stepped.isdisjoint(block.inputs) or output in newly_watched:
            entry = Entry.RETUNED
        else:
            entry = Entry.UNDISTURBED

        if entry is Entry.UNDISTURBED:
            if output in reselected or not reselected.isdisjoint(block.inputs):
                if isinstance(block, Relation) and output not in valves:
                    reselected.add(
                        output
                    )  # a measurement is put right at once, and its readers bridge the jump
                    if block.traits.remembers_input and output not in watched:
                        entry = Entry.INPUT_JUMPS
                else:
                    entry = Entry.INPUT_JUMPS if isinstance(block, Loop) else Entry.RETUNED
        elif isinstance(block, Relation) and not from_new_loops.isdisjoint(block.inputs):
            entry = Entry.INCOMING  # so that its loop starts from an output that fits the new formula
            from_new_loops.add(output)
        elif isinstance(block, Loop) and entry is Entry.INCOMING and output not in valves:
            from_new_loops.add(output)

        steps_for_an_interlock = output in watched and entry >= Entry.RETUNED
        if steps_for_an_interlock or (entry is not Entry.UNDISTURBED and not block.traits.bridges):
            stepped.add(output)
        found[output] = entry
    return found


class Tracking(NamedTuple):
    """What back-calculation may do with the signals between incoming blocks."""

    unused: set[str]
    """Nothing relies on their last values."""
    free: set[str]
    """Those of them that may start wherever the valves need them to."""
    needs_iteration: bool
    """Whether a formula lies between a loop and its valve, so that one pass is not enough."""


def tracking(
    configuration: Configuration, running: Running, incoming: Collection[str], left_out: LeftOut
) -> Tracking:
    """`left_out` is what the selectors did without at the last instant."""
    unused, free, needs_iteration = set[str](), set[str](), False
    for output, block in configuration.by_output.items():
        readers = [running[reader] for reader in configuration.readers[output] if reader in running]
        relying = [reader.output for reader in readers if output not in left_out.get(reader.output, ())]
        follows_a_free_signal = not isinstance(block, Loop) and not free.isdisjoint(block.inputs)
        if output not in configuration.plant.signals and all(x in incoming for x in (output, *relying)):
            unused.add(output)
            is_carried_along = follows_a_free_signal and _may_move(output, readers, configuration)
            if isinstance(block, Loop) or is_carried_along:
                free.add(output)
        needs_iteration |= follows_a_free_signal or (output in free and not output.endswith(SETPOINT))
    return Tracking(unused, free, needs_iteration)


def _may_move(signal: str, readers: list[Block], configuration: Configuration) -> bool:
    """Not if several blocks share it that have loops of their own, as ratio stations share a throughput."""
    their_others = {name for reader in readers for name in reader.inputs} - {signal}
    return len(readers) == 1 or (bool(readers) and their_others.isdisjoint(configuration.steered))
