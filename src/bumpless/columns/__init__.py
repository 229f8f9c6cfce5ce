"""Two distillation columns as transfer-function matrices with exact dead times. Time is in minutes."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

from bumpless.design.dynamics.linear_plants import Row, Transfer, transfer_plant
from bumpless.model.plant import Plant


@cache
def wood_berry() -> Plant:
    """The methanol–water column of Wood and Berry (1973), Chem. Eng. Sci. 28, 1707.

    x1 and x2 are the top and bottom compositions, m1 the reflux, m2 the steam, and the load is the feed rate.
    """
    matrix = {
        "x1": {"m1": _path(12.8, [16.7], 1), "m2": _path(-18.9, [21], 3), "load": _path(3.8, [14.9], 8.1)},
        "x2": {"m1": _path(6.6, [10.9], 7), "m2": _path(-19.4, [14.4], 3), "load": _path(4.9, [13.2], 3.4)},
    }
    return _column("wood-berry", "Wood–Berry distillation column", matrix)


@cache
def chiang_luyben() -> Plant:
    """The heat-integrated pair of columns of Chiang and Luyben (1988), Ind. Eng. Chem. Res. 27, 99.

    Chang and Yu (1991) list these transfer functions in Table I, but do not say what the signals are.
    """
    matrix = {
        "x1": {
            "m1": _path(4.45, [14, 4]),
            "m2": _path(-7.4, [16, 4]),
            "m4": _path(0.35, [25.7, 2]),
            "load": _path(1.02, [25, 2, 2], 4.5),
        },
        "x2": {
            "m1": _path(17.3, [17, 0.5], 0.9),
            "m2": _path(-41, [21, 1]),
            "m4": _path(9.2, [20], 0.3),
            "load": _path(19.7, [25, 1], 0.3),
        },
        "x3": {
            "m1": _path(0.22, [17.5, 4], 1.2),
            "m2": _path(-4.66, [13, 4]),
            "m3": _path(3.6, [13, 4]),
            "m4": Transfer(gain=0.042, lags=(21, 11.6, 3), leads=(78.7,)),
            "load": _path(0.75, [15.6, 2, 2], 5),
        },
        "x4": {
            "m1": _path(1.82, [21, 1], 1),
            "m2": _path(-34.5, [20, 1]),
            "m3": _path(12.2, [18.5, 1], 0.9),
            "m4": _path(-6.92, [20], 0.6),
            "load": _path(16.61, [25, 2], 0.6),
        },
    }
    return _column("chiang-luyben", "Chiang–Luyben heat-integrated distillation columns", matrix)


def _path(gain: float, lags: list[float], dead_time: float = 0.0) -> Transfer:
    return Transfer(gain=gain, lags=tuple(lags), dead_time=dead_time)


def _column(name: str, title: str, matrix: Mapping[str, Row]) -> Plant:
    library = Path(__file__).parent / name
    return transfer_plant(
        matrix,
        time_unit="min",
        disturbances="load",
        name=name,
        title=title,
        period="0.1 min",
        library=library,
    )
