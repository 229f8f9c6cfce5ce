"""Regenerates the Tennessee Eastman plant's modes.toml: python tests/tesim/refine_modes.py FOLDER

FOLDER holds the tables of Ricker (1995) as modes_states.csv (states 1–38) and modes_xmv.csv, with the
columns index, base, mode1 … mode6. Their rounding leaves derivatives of up to 0.02 per hour.
"""

import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import tomli_w

from bumpless.tesim import tennessee_eastman
from bumpless.tesim.modes import MODES_FILE

HEADER = """\
# Exact steady states of this model, each the nearest to a published operating point: the base case of
# Downs and Vogel (1993), and the six optimal modes of Ricker (1995). `states` are x1…38, `valves` xmv1…12.
# Written by tests/tesim/refine_modes.py.
"""
BASE_TARGETS = {7: 2705, 8: 75, 9: 120.4, 12: 50, 15: 50}
MODE_TARGETS = {7: 2800, 8: 65, 12: 50, 15: 50}
ROUND_OPENINGS = (1, 22.21, 50, 99, 100)  # chosen, not computed, so they stay


def refine(start, targets):
    """The steady state with these measurements that needs the least relative change from `start`."""
    plant = tennessee_eastman()
    x = ca.MX.sym("x", 50)
    rates, outputs = plant.equations(x, x[38:], 0, 1)
    residual = ca.vertcat(rates[:38], *(outputs[number - 1] - value for number, value in targets.items()))
    evaluate = ca.Function("steady", [x], [residual, ca.jacobian(residual, x)])
    freedom = np.concatenate([start[:38], np.where(np.isin(start[38:], ROUND_OPENINGS), 0, start[38:])])
    point = start.copy()
    for _ in range(8):
        error, jacobian = (part.full() for part in evaluate(point))
        point -= freedom * np.linalg.lstsq(jacobian * freedom, error.ravel())[0]
    return {"states": point[:38].tolist(), "valves": point[38:].tolist()}


def main(folder):
    tables = pd.concat(pd.read_csv(folder / f"modes_{part}.csv") for part in ("states", "xmv"))
    printed_base = pd.read_csv(Path(__file__).parents[1] / "data/te/derivatives.csv").iloc[0, :50]
    modes = {"base": refine(printed_base.to_numpy(float), BASE_TARGETS)}
    modes |= {str(n): refine(tables[f"mode{n}"].to_numpy(float), MODE_TARGETS) for n in range(1, 7)}
    MODES_FILE.write_text(HEADER + tomli_w.dumps({"format_version": 1, "modes": modes}), encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
