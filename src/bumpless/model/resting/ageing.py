"""States that change slowly and one way whatever the process does, as a catalyst's activity does."""

from collections.abc import Mapping
from functools import lru_cache

import casadi as ca
import numpy as np

from bumpless.model.operations import column
from bumpless.model.plant import Plant, symbols
from bumpless.model.resting.counters import clocks, counters, read_elsewhere
from bumpless.model.solving.sparse import Array, as_array, jacobian
from bumpless.model.units import parse_time

_PROBES = 256
_FACTORS = (0.0, 0.1, 1.0, 1.0, 1.0, 10.0, 1e6)
_FOR_ZERO = (-1e6, -1.0, 0.0, 0.0, 0.0, 1.0, 1e6)
_JUST_BEGUN = 1e-9
_ROUNDING = 1e-14  # of a state's size, for its change in one period
_AT_REST = 1e-4  # of a state's size, for its way to go
SLOW_PERIODS = 100  # in its own time constant
_WEAK = 0.1  # a loop gain through another state; with more, the two may swing together


def frozen(plant: Plant) -> frozenset[str]:
    """The states that steady states and linear models take as constants."""
    return counters(plant).union(ageing(plant))


@lru_cache(maxsize=32)
def ageing(plant: Plant) -> Mapping[str, bool]:
    """The clocks and the slow one-way states that act on the process, and whether each is irreversible.

    One that is not comes to rest at a value of its own, as a catalyst with a residual activity does.
    """
    tags = [state.tag for state in plant.states]
    rows = [at for at, tag in enumerate(tags) if tag not in counters(plant)]
    found = {}
    if clocks(plant):
        readers = column([plant.derivatives[rows, 0], *read_elsewhere(plant)])
        found = dict.fromkeys(clocks(plant) & {symbol.name() for symbol in ca.symvar(readers)}, True)
    if rows:
        found |= {tags[at]: for_good for at, for_good in _one_way(plant, rows).items()}
    return {tag: found[tag] for tag in tags if tag in found}


def state_slopes(plant: Plant) -> Array:
    """The Jacobian of the rates by the states, at the stated operating point."""
    parts = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    slopes = jacobian(plant.at_rest(plant.derivatives), symbols(plant.states))
    function = ca.Function("slopes", list(map(symbols, parts)), [slopes])
    return as_array(function(*([signal.nominal for signal in part] for part in parts)))


@np.errstate(all="ignore")
def _one_way(plant: Plant, rows: list[int]) -> dict[int, bool]:
    parts = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    x, u, d, p = (np.array([signal.nominal for signal in part], dtype=float) for part in parts)
    period = parse_time(plant.defaults.period, plant.time_unit)
    rates = plant.equations(x, u, d, p)[0].full().ravel()
    moves = np.abs(rates) * period > _ROUNDING * np.maximum(np.abs(x), 1e-4)
    if not moves[rows].any():
        return {}

    # Far and wide, can anything turn its rate round? Something can for a level, and for a lag.
    point, count = np.concatenate([x, u, d])[:, None], len(x)
    picks = np.random.default_rng(0).integers(len(_FACTORS), size=(len(point), _PROBES))
    probes = np.where(point, point * np.take(_FACTORS, picks), np.take(_FOR_ZERO, picks))
    stays, is_zero = probes[:count] == point[:count], point[:count] == 0

    def onward() -> Array:
        """Positive where a probe leaves a rate its sign."""
        probed = plant.equations.map(_PROBES)(*np.split(probes, [count, count + len(u)]), p)[0]
        return np.asarray(probed.full() * rates[:, None])

    # From zero, a lag turns round only once it has begun. What still grows at zero itself is no such lag.
    goes_on = stays & is_zero & (onward() > 0)
    probes[:count] += (stays & is_zero & moves[:, None]) * np.sign(rates)[:, None] * _JUST_BEGUN
    ahead = ~is_zero | (probes[:count] * rates[:, None] > 0)
    turns = (onward() < 0) & ~goes_on
    if not (rows := [at for at in rows if moves[at] and not (turns & stays)[at].any()]):
        return {}

    slopes = np.abs(state_slopes(plant))
    read = {each.name() for each in ca.symvar(plant.at_rest(plant.derivatives))}
    own = slopes.diagonal()

    def ages(at: int) -> bool:
        both_ways = np.where(np.arange(count) == at, 0.0, slopes[at] * slopes[:, at])
        coupling = (both_ways / own**2)[both_ways > 0].sum()
        is_slow = own[at] * period * SLOW_PERIODS < 1 and coupling < _WEAK
        # What no rate reads is an output that integrates, which a loop may hold.
        return bool(
            is_slow and plant.states[at].tag in read and abs(rates[at]) > _AT_REST * own[at] * abs(x[at])
        )

    return {at: not (turns & ahead)[at].any() for at in rows if ages(at)}
