"""The purge valve sticks. NC5 trips; a switch to a structure written here saves the plant."""

import bumpless as bl

stuck = bl.Scenario(
    name="NC5 stays",
    plant="te",
    structure="NC5",
    duration="100 h",
    faults=[bl.Fault(kind="stuck", target="purge_valve", at="10 h")],
    disturbances=[bl.Disturbance(name="idv2", at="21 h"), bl.Disturbance(name="idv1", at="22 h")],
)

without_purge = bl.Structure(
    base="NC5",
    drop=["purge_valve"],
    loops=[
        # Proportional only: integral action would add A until C ran out, and the loop's gain changed sign.
        bl.Loop(cv="reactor_pressure", mv="xmv3", kc=-0.25),
        bl.Loop(cv="compressor_work", mv="xmv5", kc=0.9, ti="4.2 h"),
    ],
)
rescued = stuck.replace(
    name="reconfigured",
    structures={"without_purge": without_purge},
    reconfigure=[bl.Reconfigure(when="purge_valve", to="without_purge")],
)

for scenario in (stuck, rescued):
    run = bl.simulate(scenario)
    print(f"{run.name}: {run.outcome} at {run.end_time:.1f} h, peak {run['xmeas7.true'].max():.0f} kPa")
