"""The 41 measurements, the product ratio, the operating cost and the shutdown limits."""

from collections.abc import Mapping

import casadi as ca

from bumpless.model.builder import PlantBuilder
from bumpless.tesim.arithmetic import dot, total
from bumpless.tesim.properties import ATMOSPHERE, Amounts, mass
from bumpless.tesim.streams import Stream, Streams
from bumpless.tesim.vessels import Liquid, TwoPhases, Vapour

_FT3_PER_M3 = 35.3145
_KG_PER_LB = 0.454
_KSCM_PER_LBMOL = 0.359 / _FT3_PER_M3
_KPA_PER_MMHG = 101.325 / ATMOSPHERE

# Liquid volumes at a level of 0 %, and from there to 100 %, in ft³.
_REACTOR_GAUGE, _SEPARATOR_GAUGE, _STRIPPER_GAUGE = (84.6, 666.7), (27.5, 290.0), (78.25, 156.5)

# By component: the noise's standard deviation and the scale, in mol %.
_FEED_ANALYSER = {
    "A": (0.25, 3),
    "B": (0.1, 1),
    "C": (0.25, 3),
    "D": (0.1, 0.7),
    "E": (0.25, 2),
    "F": (0.025, 0.2),
}
_PURGE_ANALYSER = {
    "A": (0.25, 3),
    "B": (0.1, 1.5),
    "C": (0.25, 2.5),
    "D": (0.1, 0.15),
    "E": (0.25, 2),
    "F": (0.025, 0.2),
    "G": (0.05, 0.5),
    "H": (0.05, 0.2),
}
_PRODUCT_ANALYSER = {"D": (0.01, 0.01), "E": (0.01, 0.1), "F": (0.01, 0.01), "G": (0.5, 5), "H": (0.5, 5)}

_PRICE = {"A": 2.206, "C": 6.177, "D": 22.06, "E": 14.56, "F": 17.89, "G": 30.44, "H": 22.94}  # $/kmol


def declare_measurements(
    plant: PlantBuilder,
    *,
    reactor: TwoPhases,
    separator: TwoPhases,
    stripper: Liquid,
    mixer: Vapour,
    flows: Streams,
    steam_duty: ca.SX,
    reactor_water: ca.SX,
    condenser_water: ca.SX,
) -> None:
    """Declare xmeas1…41, `gh_ratio` and `cost`, and the limits on them."""
    sensors = [  # name, value, unit, noise, scale
        ("a_feed", _kscmh(flows.a_feed), "kscmh", 0.0012, 0.025),
        ("d_feed", _KG_PER_LB * mass(flows.d_feed.components), "kg/h", 18, 350),
        ("e_feed", _KG_PER_LB * mass(flows.e_feed.components), "kg/h", 22, 450),
        ("a_c_feed", _kscmh(flows.ac_feed), "kscmh", 0.05, 1),
        ("recycle_flow", _kscmh(flows.recycle), "kscmh", 0.2, 2.5),
        ("reactor_feed", _kscmh(flows.reactor_in), "kscmh", 0.21, 4),
        ("reactor_pressure", _kpa_gauge(reactor.vapour), "kPa gauge", 0.3, 100),
        ("reactor_level", _level(reactor.liquid.volume, _REACTOR_GAUGE), "%", 0.5, 10),
        ("reactor_temperature", reactor.liquid.temperature, "°C", 0.01, 5),
        ("purge_rate", _kscmh(flows.purge), "kscmh", 0.0017, 0.035),
        ("separator_temperature", separator.liquid.temperature, "°C", 0.01, 5),
        ("separator_level", _level(separator.liquid.volume, _SEPARATOR_GAUGE), "%", 1, 10),
        ("separator_pressure", _kpa_gauge(separator.vapour), "kPa gauge", 0.3, 100),
        ("separator_underflow", _m3_per_hour(flows.separator_liquid, separator.liquid), "m³/h", 0.125, 2.5),
        ("stripper_level", _level(stripper.volume, _STRIPPER_GAUGE), "%", 1, 10),
        ("stripper_pressure", _kpa_gauge(mixer), "kPa gauge", 0.3, 100),
        ("product_flow", _m3_per_hour(flows.product, stripper), "m³/h", 0.115, 2.5),
        ("stripper_temperature", stripper.temperature, "°C", 0.01, 5),
        ("steam_flow", 1040 * _KG_PER_LB * steam_duty, "kg/h", 1.15, 25),
        ("compressor_work", 293.07 * flows.compressor_work, "kW", 0.2, 35),
        ("reactor_coolant_temperature", reactor_water, "°C", 0.01, 5),
        ("condenser_coolant_temperature", condenser_water, "°C", 0.01, 5),
    ]
    xmeas: dict[int, ca.SX] = {}
    for number, (name, value, unit, noise, scale) in enumerate(sensors, 1):
        xmeas[number] = plant.output(f"xmeas{number}", value, unit, name=name, noise=noise, scale=scale)

    _analyser(plant, 23, "reactor_feed", mixer.amounts, _FEED_ANALYSER, period=0.1)
    purge = _analyser(plant, 29, "purge", separator.vapour.amounts, _PURGE_ANALYSER, period=0.1)
    product = _analyser(plant, 37, "product", stripper.amounts, _PRODUCT_ANALYSER, period=0.25)
    plant.derived("gh_ratio", product["G"] / product["H"], "mol/mol", name="product_g_h_ratio", scale=0.12)

    # 44.79 kmol per kscm of purge, and 9.21 kmol per m³ of product.
    in_purge = dot((0.4479 * price for price in _PRICE.values()), (purge[c] for c in _PRICE))
    in_product = dot((0.0921 * _PRICE[c] for c in "DEF"), (product[c] for c in "DEF"))
    cost = 0.0536 * xmeas[20] + 0.0318 * xmeas[19] + in_purge * xmeas[10] + in_product * xmeas[17]
    plant.total("operating_cost", plant.derived("cost", cost, "$/h", name="cost_rate", scale=17), "$")

    plant.limit(xmeas[7], "reactor pressure", high=3000)
    plant.limit(xmeas[9], "reactor temperature", high=175)
    for vessel, level, gauge, cubic_metres in (
        ("reactor", xmeas[8], _REACTOR_GAUGE, (2, 24)),
        ("separator", xmeas[12], _SEPARATOR_GAUGE, (1, 12)),
        ("stripper", xmeas[15], _STRIPPER_GAUGE, (1, 8)),
    ):
        low, high = (_level(_FT3_PER_M3 * volume, gauge) for volume in cubic_metres)
        plant.limit(level, f"{vessel} level", low=low, high=high)


def _analyser(
    plant: PlantBuilder,
    first: int,
    place: str,
    amounts: Amounts,
    channels: Mapping[str, tuple[float, float]],
    *,
    period: float,
) -> Amounts:
    """Its readings in mol %, by component."""
    percent = 100 / total(amounts.values())
    return {
        c: plant.output(
            f"xmeas{number}",
            percent * amounts[c],
            "mol %",
            name=f"{c.lower()}_in_{place}",
            noise=noise,
            analyser_period=period,
            scale=scale,
        )
        for number, (c, (noise, scale)) in enumerate(channels.items(), first)
    }


def _kscmh(stream: Stream) -> ca.SX:
    return _KSCM_PER_LBMOL * stream.flow


def _m3_per_hour(stream: Stream, source: Liquid) -> ca.SX:
    return stream.flow * source.per_mole * source.volume / _FT3_PER_M3


def _kpa_gauge(vapour: Vapour) -> ca.SX:
    return _KPA_PER_MMHG * vapour.pressure - _KPA_PER_MMHG * ATMOSPHERE


def _level(volume: ca.SX, gauge: tuple[float, float]) -> ca.SX:
    empty, span = gauge
    return 100 / span * volume - 100 / span * empty
