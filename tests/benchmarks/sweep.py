"""The bundling sweep against all-pairs HiGHS. Run: python tests/benchmarks/sweep.py

Our time is that of the whole sweep, start-up and checks included, times the cores, per point. The
baseline has its constraint matrix ready, and runs on 100 of the points.
"""

import runpy
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import loky
import numpy as np
import pandas as pd
from harness import main, report, timed
from scipy.optimize import linprog
from screening_baselines import Case

import screenlang as sl

ROOT = Path(__file__).parents[2]
EXAMPLE = runpy.run_path(str(ROOT / "models/bundling.py"))
VALUES = EXAMPLE["model"]().types.to_numpy()


def masses(point):
    weights = EXAMPLE["cell_masses"](np.linspace(0, 10, 11), point.mu, point.rho, 10)
    return weights / weights.sum()


def all_pairs(table):
    rows = Case("linear", VALUES).incentive_rows(*np.nonzero(~np.eye(100, dtype=bool)))
    bounds = [(0, 1)] * 200 + [(0, None)] * 100
    costs = (np.r_[-(w[:, None] * VALUES).ravel(), w] for w in map(masses, table.itertuples()))
    return [
        -linprog(100 * c, rows, np.zeros(rows.shape[0]), bounds=bounds).fun / 100 for c in costs
    ]


def revenue(row):
    """Return what the published prices earn, when buyers who are indifferent pay most."""
    prices = np.nan_to_num([0, row.single_price, row.single_price, row.bundle_price], nan=99)
    gains = VALUES @ [[0, 1, 0, 1], [0, 0, 1, 1]] - prices
    return masses(row) @ prices[(gains + 1e-9 * prices).argmax(axis=1)]


def against_published(table):
    published = pd.read_csv(ROOT.parent / "shared/data/bundling-prices.csv").round(6)
    rows = published[published.converged & published.deterministic].merge(table, on=["mu", "rho"])
    rows["theirs"] = [revenue(row) for row in rows.itertuples()]
    apart = rows[(rows.objective - rows.theirs).abs() > 1e-6 * rows.objective]
    print(f"{len(rows) - len(apart):,} of {len(rows):,} published menus match in revenue.")
    if len(apart):
        apart = apart.assign(all_pairs=all_pairs(apart))
        print(apart[["mu", "rho", "theirs", "objective", "all_pairs"]].to_string(index=False))


def bundling():
    points = sl.grid(mu=np.arange(20, 81) / 10, rho=np.arange(-90, 91) / 100)
    seconds, table = timed(lambda: sl.sweep(EXAMPLE["model"], points, EXAMPLE["prices"]))
    sample = table.sample(100, random_state=0)
    baseline, values = timed(lambda: all_pairs(sample))
    error = (sample.objective - values).abs().max()
    note = f"{table.status.value_counts().to_dict()} in {seconds:.0f} s; off by {error:.0e}"
    report(
        "Bundling, 1,000 points on one core",
        1e3 * seconds * loky.cpu_count() / len(points),
        10 * baseline,
        note,
    )
    if (ROOT.parent / "shared/data").is_dir():
        against_published(table)


if __name__ == "__main__":
    main({"bundling": bundling})
