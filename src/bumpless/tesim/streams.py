"""The flows between the vessels: feeds, pipes, the compressor and the stripper's column."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

from bumpless.tesim.arithmetic import clip, forward_root, reciprocals, total
from bumpless.tesim.disturbances import Conditions, Supply
from bumpless.tesim.properties import (
    ATMOSPHERE,
    COMPONENTS,
    CONDENSABLES,
    ZERO_CELSIUS,
    Amounts,
    mass,
    vapour_enthalpy,
)
from bumpless.tesim.vessels import Liquid, TwoPhases, Vapour

_STRIPPED_GASES = {"A": 0.995, "B": 0.991, "C": 0.990}
_VOLATILITY = {"D": 8.5010, "E": 11.402, "F": 11.795, "G": 0.0480, "H": 0.0242}
_STRIPPED_WHEN_DRY = {"D": 0.9999, "E": 0.999, "F": 0.999, "G": 0.99, "H": 0.98}
_DRY_BELOW = 0.1  # lbmol/h of liquid to the column


class Stream(NamedTuple):
    components: Amounts
    """lbmol/h."""
    flow: ca.SX
    """Their sum."""
    enthalpy: ca.SX
    """MMBtu/h."""


class Streams(NamedTuple):
    a_feed: Stream
    d_feed: Stream
    e_feed: Stream
    ac_feed: Stream
    reactor_in: Stream
    reactor_out: Stream
    purge: Stream
    recycle: Stream
    separator_liquid: Stream
    overhead: Stream
    product: Stream
    compressor_work: ca.SX
    """MMBtu/h. The recycle's enthalpy includes it."""


def streams(
    reactor: TwoPhases,
    separator: TwoPhases,
    stripper: Liquid,
    mixer: Vapour,
    valve: Mapping[int, ca.SX],
    conditions: Conditions,
) -> Streams:
    """Every stream, given the vessels' contents and the valves' positions."""
    a, b = conditions.a_in_ac_feed, conditions.b_in_ac_feed
    ac_feed = _feed({"A": a, "B": b, "C": 1 - a - b}, conditions.ac_feed, valve[4], leak=1e-10)
    separator_liquid = _liquid_draw(separator.liquid, 15 * valve[7])

    # Gas flows are mass flows, in lb/h, that go with the root of the pressure drop.
    hot, cold = reactor.vapour, separator.vapour
    per_lb_mixed, per_lb_hot, per_lb_cold, per_suction = reciprocals(
        mass(mixer.amounts), mass(hot.amounts), mass(cold.amounts), cold.pressure
    )
    reactor_in = 1937.6 * forward_root(mixer.pressure - hot.pressure)
    reactor_out = 4574.21 * conditions.reactor_outlet_factor * forward_root(hot.pressure - cold.pressure)
    purge = 0.151169 * valve[6] * forward_root(cold.pressure - ATMOSPHERE)

    lift, ratio = mixer.pressure - cold.pressure, clip(mixer.pressure * per_suction, 1, 1.3)
    compressed = 280275 / 1.197 * conditions.compressor_flow_factor * (2.197 - ratio * ratio * ratio)
    work = 1.8e-6 * 1.9872 * (cold.temperature + ZERO_CELSIUS) * lift * per_lb_cold * compressed
    recycle = ca.fmax(compressed - 53.349 * valve[5] * forward_root(lift), 1e-3)

    return Streams(
        a_feed=_feed({"A": 0.9999, "B": 0.0001}, conditions.a_feed, valve[3]),
        d_feed=_feed({"D": 0.9999, "B": 0.0001}, conditions.d_feed, valve[1]),
        e_feed=_feed({"E": 0.9999, "F": 0.0001}, conditions.e_feed, valve[2]),
        ac_feed=ac_feed,
        reactor_in=_vapour_draw(mixer, reactor_in * per_lb_mixed),
        reactor_out=_vapour_draw(hot, reactor_out * per_lb_hot),
        purge=_vapour_draw(cold, purge * per_lb_cold),
        recycle=_vapour_draw(cold, recycle * per_lb_cold, work),
        separator_liquid=separator_liquid,
        overhead=_overhead(ac_feed, separator_liquid, stripper.temperature),
        product=_liquid_draw(stripper, 10 * valve[8]),
        compressor_work=work,
    )


def _feed(fractions: Amounts, supply: Supply, opening: ca.SX, leak: float = 0.0) -> Stream:
    flow = supply.flow_per_percent * opening + leak
    return Stream(_scaled(fractions, flow), flow, vapour_enthalpy(fractions, supply.temperature) * flow)


def _liquid_draw(liquid: Liquid, flow: ca.SX) -> Stream:
    share = flow * liquid.per_mole
    return Stream(_scaled(liquid.amounts, share), flow, liquid.enthalpy * share)


def _vapour_draw(vapour: Vapour, share: ca.SX, work: ca.SX = 0) -> Stream:
    """`share` times the vapour's amounts, every hour."""
    flow = total(vapour.amounts.values()) * share
    return Stream(_scaled(vapour.amounts, share), flow, vapour.enthalpy * share + work)


def _scaled(amounts: Amounts, factor: ca.SX) -> Amounts:
    return {c: amount * factor for c, amount in amounts.items()}


def _overhead(gas: Stream, liquid: Stream, temperature: ca.SX) -> Stream:
    """The column sends κs/(1 + κs) of each condensable overhead, with s = f(T)·gas flow/liquid flow."""
    # f = 363.744/(177 − T) − 2.22579488 between 5.292 and 170 °C. As fractions, f and s need no division.
    hot, cold = temperature > 170, temperature < 5.292
    f_below = ca.if_else(ca.logic_or(hot, cold), 1, 177 - temperature)
    f_above = ca.if_else(hot, temperature - 120.262, ca.if_else(cold, 0.1, 363.744 - 2.22579488 * f_below))
    s_above, s_below = f_above * gas.flow, f_below * ca.fmax(liquid.flow, _DRY_BELOW)

    rising = [_VOLATILITY[c] * s_above for c in CONDENSABLES]
    inverses = reciprocals(*(s_below + each for each in rising))
    is_dry = liquid.flow <= _DRY_BELOW
    stripped = _STRIPPED_GASES | {
        c: ca.if_else(is_dry, _STRIPPED_WHEN_DRY[c], each * inverse)
        for c, each, inverse in zip(CONDENSABLES, rising, inverses, strict=True)
    }
    fed = {**gas.components, **liquid.components}  # they have no component in common
    components = {c: stripped[c] * fed[c] for c in COMPONENTS}
    return Stream(components, total(components.values()), vapour_enthalpy(components, temperature))
