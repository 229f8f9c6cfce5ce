"""The three design procedures of Luppi et al., each a way of calling `search_structures`."""

from collections.abc import Iterable, Mapping
from typing import Any

from bumpless.design.measures.gains import Gains, Names, Pairs, split_names
from bumpless.design.structures.candidates import Ranking
from bumpless.design.structures.search import search_structures
from bumpless.design.structures.selection import state_problem
from bumpless.model.errors import at_place

PartFault = Names | Mapping[str, float]
"""The sensors and actuators that are lost together, or {input: effectiveness}."""


def nominal_structures(gains: Gains, loops: int | Iterable[int] | None = None, **options: Any) -> Ranking:
    """Structures for the healthy plant. For each size, `pareto` trades μ(E) against the SSD."""
    return search_structures(gains, loops, trade_off="mu", **options)


def reconfigured_structures(
    gains: Gains, nominal: Pairs, faults: Iterable[PartFault] | None = None, **options: Any
) -> dict[str, Ranking]:
    """Structures to switch to, for each fault; by default the loss of each nominal input and output.

    The search starts with as many loops as `nominal`. While no structure meets the limits and the screen it
    adds a loop, and if that never helps it takes loops away. With `rank="cost"` the cheapest structures that
    keep most of `nominal` come first. The keys read "u1", "u1,y3" or "u1=0.5".
    """
    pairs = gains.pairs(nominal)
    if faults is None:
        faults = [moved for _, moved in pairs] + [output for output, _ in pairs]
    rankings = {}
    for fault in split_names(faults) if isinstance(faults, str) else faults:
        with at_place("fault"):
            weakened = gains.by_name(fault, "effectiveness", "input") if isinstance(fault, Mapping) else {}
            lost = () if isinstance(fault, Mapping) else gains.names(fault)
        request = {"trade_off": "none", **options, "nominal": pairs}
        request["failed"] = (*lost, *split_names(options.get("failed", ())))
        request["effectiveness"] = {**(options.get("effectiveness") or {}), **weakened}
        limiting = request.keys() & {"require", "exclude", "failed", "effectiveness"}
        possible = state_problem(gains, **{key: request[key] for key in limiting}).sizes
        sizes = sorted(possible, key=lambda size: (size < len(pairs), abs(size - len(pairs))))
        first, *others = [request.pop("loops")] if "loops" in request else sizes or [possible.start]
        ranking = search_structures(gains, first, **request)
        if not ranking.candidates:
            further = (search_structures(gains, size, **request) for size in others)
            ranking = next((each for each in further if each.candidates), ranking)
        rankings[",".join([*lost, *(f"{name}={share:g}" for name, share in weakened.items())])] = ranking
    return rankings


def select_redundancies(
    gains: Gains, nominal: Pairs, loops: int | Iterable[int] | None = None, **options: Any
) -> Ranking:
    """The extra hardware for a fault given as `failed` or `effectiveness`.

    `pareto` trades the minimum singular value against the SSD, and `cheapest` is the choice among them.
    Without `loops` there are as many as in `nominal`.
    """
    pairs = gains.pairs(nominal)
    loops = len(pairs) if loops is None else loops
    return search_structures(gains, loops, nominal=pairs, trade_off="msv", **options)
