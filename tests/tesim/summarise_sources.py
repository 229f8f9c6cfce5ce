"""Regenerates the summaries in tests/data/te: python tests/tesim/summarise_sources.py BRAATZ RICKER

BRAATZ is a folder with the public files d00.dat and dNN_te.dat, and RICKER one with the tables that
refine_modes.py reads and modes_xmeas.csv. tests/data/README.md says what each summary is.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

DATA = Path(__file__).parents[1] / "data" / "te"
SIGNALS = [*(f"xmeas{n}" for n in range(1, 42)), *(f"xmv{n}" for n in range(1, 12))]
FAULTS, NORMAL_ROWS, COMPONENTS = (0, 1, 2, 4, 5, 6, 11, 14), 160, 11
GROUPS = {"states": (1, 38), "xmv": (1, 12), "xmeas": (1, 22), "compositions": (23, 41)}


def moments(files):
    rows = []
    for idv, samples in files.items():
        running = samples[: 270 - NORMAL_ROWS] if idv == 6 else samples  # idv6 trips soon after
        rows += [[idv, statistic.__name__, *statistic(running, axis=0)] for statistic in (np.mean, np.std)]
    return pd.DataFrame(rows, columns=["idv", "statistic", *SIGNALS])


def pca(training):
    count = len(training)
    variances, vectors = (each[..., ::-1] for each in np.linalg.eigh(np.corrcoef(training.T)))
    kept, rest = np.split(variances, [COMPONENTS])
    t2_factor = COMPONENTS * (count**2 - 1) / (count * (count - COMPONENTS))
    q_factor = (rest**2).sum() / rest.sum()
    return {
        "means": training.mean(axis=0),
        "deviations": training.std(axis=0, ddof=1),
        "loadings": vectors.T[:COMPONENTS],
        "variances": kept,
        "t2_limit": t2_factor * stats.f.ppf(0.99, COMPONENTS, count - COMPONENTS),
        "q_limit": q_factor * stats.chi2.ppf(0.99, rest.sum() / q_factor),
    }


def alarm_rates(model, files):
    rows = []
    for idv, samples in files.items():
        scaled = (samples - model["means"]) / model["deviations"]
        squares = (scaled @ model["loadings"].T) ** 2
        t2, q = squares @ (1 / model["variances"]), (scaled**2).sum(axis=1) - squares.sum(axis=1)
        rows.append([idv, np.mean(t2 > model["t2_limit"]), np.mean(q > model["q_limit"])])
    return pd.DataFrame(rows, columns=["idv", "t2_alarm", "q_alarm"])


def mode_means(folder):
    means = {}
    for group, (first, last) in GROUPS.items():
        table = pd.read_csv(folder / f"modes_{group.replace('compositions', 'xmeas')}.csv", index_col="index")
        part = table.loc[first:last]
        means[group] = np.exp(np.log(part).mean()) if group in ("states", "xmeas") else part.mean()
    return pd.DataFrame(means).rename(index=lambda name: name.removeprefix("mode")).reset_index(names="mode")


def main(braatz, ricker):
    files = {idv: np.loadtxt(braatz / f"d{idv:02}_te.dat")[NORMAL_ROWS:] for idv in FAULTS}
    model = pca(np.loadtxt(braatz / "d00.dat").T)
    rounded = {key: np.round(value, 7).tolist() for key, value in model.items()}
    (DATA / "braatz_pca.json").write_text(json.dumps({"signals": SIGNALS} | rounded) + "\n")
    summaries = {
        "braatz_moments": moments(files),
        "braatz_alarm_rates": alarm_rates(model, files),
        "ricker_mode_means": mode_means(ricker),
    }
    for name, table in summaries.items():
        table.to_csv(DATA / f"{name}.csv", index=False, float_format="%.7g")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
