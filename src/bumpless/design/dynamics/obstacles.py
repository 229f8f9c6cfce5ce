"""The blocks that keep a structure from a steady state."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

from bumpless.controllers.block import Block
from bumpless.controllers.dcs.characterisers import Characteriser
from bumpless.controllers.guards import Override
from bumpless.controllers.relations import Formula
from bumpless.model.errors import BumplessError

Point = Mapping[str, float]
_FAR = 1000  # how far a curve is continued, in lengths of its last piece


def obstacle(structure: tuple[Block, ...], rest: Callable[[tuple[Block, ...]], Point]) -> str:
    """Why there is no steady state, if `rest` finds one once a block is out of the way; or else nothing."""
    for block, eased in _eased(structure):
        with suppress(BumplessError):
            point = rest(tuple(eased if each is block else each for each in structure))
            if isinstance(block, Override) and block.engages_at(point):
                return (
                    f"the override of {block.output} would latch at the steady state, where {block.watch} is "
                    f"{point[block.watch]:.5g} and engage is {block.engage:g}; "
                    "change the set points, or move engage"
                )
            if (
                isinstance(block, Characteriser)
                and not block.points[0][0] <= point[block.of] <= block.points[-1][0]
            ):
                return (
                    f"a steady state needs {block.output} = {point[block.output]:.5g}, beyond the end of its "
                    f"curve ({block.describe()}); change the set points, or drop its loop"
                )
    return ""


def _eased(structure: tuple[Block, ...]) -> Iterator[tuple[Block, Block]]:
    """Each override as a wire, and each curve continued past an end. Valves that open further come first."""
    for block in structure:
        if isinstance(block, Override):
            yield block, Formula(output=block.output, formula=block.of, limits=block.limits)
    for is_rising in (True, False):
        for block in (each for each in structure if isinstance(each, Characteriser)):
            points = [(x, float(y)) for x, y in block.points]
            for (x, y), (inner_x, inner_y) in (points[:2], points[:-3:-1]):
                if y != inner_y and (y > inner_y) == is_rising:
                    far = x + _FAR * (x - inner_x), y + _FAR * (y - inner_y)
                    yield block, block.model_copy(update={"points": tuple(sorted([*points, far]))})
