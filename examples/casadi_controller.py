"""A controller of your own, compiled with the plant: error-squared averaging control of a level.

Its gain grows with the error. Small swings of the stripper level therefore barely move the product
valve, while large ones meet a firm answer. It takes over from NC5's PI loop in mid-run, without a bump.
"""

import casadi as ca

import bumpless as bl


def gain_times_error(now):
    error = now["xmeas15.sp"] - now["level"]
    return now["kc"] * (1 + ca.fabs(error) / now["band"]) * error


def start(now):
    """At t = 0, and on coming out of manual."""
    return {"level": now["xmeas15"], "last": gain_times_error({**now, "level": now["xmeas15"]})}


def step(now):
    """One sample. In velocity form, so the valve's limits are all the anti-windup that it needs."""
    level = now["level"] + (now["xmeas15"] - now["level"]) * now["dt"] / now["lag"]
    action = gain_times_error({**now, "level": level})
    move = action - now["last"] + action * now["dt"] / now["ti"]
    return {"xmv8": now["xmv8"] + move, "level": level, "last": action}


averaging = bl.Controller(
    name="averaging",
    reads=["xmeas15", "xmeas15.sp"],
    writes=["xmv8"],
    memory={"level": 50, "last": 0},
    parameters={"kc": -0.08, "band": 5, "ti": 7.5, "lag": 0.05},  # %/%, %, h, h
    step=step,
    start=start,
)

plain = bl.Scenario(
    plant="te",
    structure="NC5",
    duration="40 h",
    disturbances=[bl.Disturbance(name="idv1", at="10 h")],
    structures={"mine": bl.Structure(base="NC5", blocks=[averaging])},
)
switched = plain.replace(reconfigure=[bl.Reconfigure(at="2 h", to="mine")])

for label, scenario in (("PI", plain), ("error-squared", switched)):
    run = bl.simulate(scenario)
    travel = abs(run["xmv8"][1:] - run["xmv8"][:-1]).sum()
    print(
        f"{label:>13}: level within {run.emax('xmeas15'):.1f} % of its set point, valve travel {travel:.0f} %"
    )
