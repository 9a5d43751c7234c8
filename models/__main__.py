"""Redraw the papers' figures, and print our numbers beside theirs: python -m models FOLDER."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import screenlang as sl

from . import (
    action_lottery,
    bundling,
    envelope_of_a_curve,
    envelope_of_a_surface,
    joint_tax,
    mean_and_variance,
    monopolist,
    projection_of_a_saddle,
    projection_of_wells,
    regularised_monopolist,
    ten_by_ten,
)


def panels(*views):
    figure = Figure(figsize=(5 * len(views), 4.2), layout="constrained")
    axes = figure.subplots(1, len(views), squeeze=False)[0]
    for ax, (solution, kind) in zip(axes, views, strict=True):
        solution.plot(kind, ax=ax)
    return figure


def screening(quick):
    small, large = (monopolist.model(n).solve() for n in (5, 12 if quick else 50))
    tax, step = joint_tax.model(10 if quick else 20).solve(), 15 if quick else 1
    points = sl.grid(mu=np.arange(20, 81, step) / 10, rho=np.arange(-90, 91, 3 * step - 2) / 100)
    prices = bundling.prices(bundling.model(3.7, -0.06).solve("simplex"))
    figures = {
        "screening-monopolist": panels((large, "range"), (small, "range"), (small, "binding")),
        "screening-bundling": bundling.figure(sl.sweep(bundling.model, points, bundling.prices)),
        "screening-tax": panels(*((tax, column) for column in ("s", "l", "price"))),
    }
    return figures, [
        ("Monopolist, 25 types: types with no rent", 6, (small.table.rent < 1e-6).sum()),
        ("Monopolist, 25 types: the top type's quality", 2, small.table.x.iloc[-1]),
        ("Bundling at (3.7, -0.06): single price", 5.5, prices["single"]),
        ("Bundling at (3.7, -0.06): bundle price", 7, prices["bundle"]),
    ]


def lotteries(quick):
    models = action_lottery.model(), mean_and_variance.model()
    first, second = (model.solve() for model in models)
    chances = first.table.groupby("action").probability.sum()
    figures = {
        "lotteries-1": panels((first, "pay"), (first, "frontier")),
        "lotteries-2": panels((second, "pay")),
    }
    return figures, [
        ("Lotteries, Example 1: chance of action 0.05", 0.0924, chances[0.05]),
        ("Lotteries, Example 1: chance of action 1.075", 0.9076, chances[1.075]),
        ("Lotteries, Example 1: implementable actions", 9, len(models[0].implementable())),
        ("Lotteries, Example 2: implementable actions", 18, len(models[1].implementable())),
    ]


def projections(quick):
    n, figures = 10 if quick else 30, {}
    examples = [(projection_of_wells, n), (projection_of_a_saddle, n), (envelope_of_a_curve, 7 * n)]
    for k, (example, size) in enumerate(examples, 1):
        fits = [example.model(size, perturbed=bent).solve() for bent in (False, True)]
        figures[f"projection-{k}"] = panels((fits[0], "target"), *((fit, "fit") for fit in fits))
    fits = [
        envelope_of_a_surface.model(n, e, bent).solve()
        for e in (0.1, 0.01)
        for bent in (False, True)
    ]
    figures["projection-4"] = panels(*((fit, "fit") for fit in fits))
    rents = regularised_monopolist.model(n).solve()
    return figures | {"projection-5": panels((rents, "fit"), (rents, "slopes"))}, []


def markets(quick):
    solution = ten_by_ten.model().solve()
    rows = [("Market of ten: the lowest utility", 5 / 6, solution.table.utility.min())]
    return {"market-of-ten": panels((solution, "allocation"), (solution, "utilities"))}, rows


def main():
    parser = argparse.ArgumentParser(prog="python -m models", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("figures"))
    parser.add_argument("--quick", action="store_true", help="use coarser grids")
    arguments, numbers = parser.parse_args(), []
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for paper in (screening, lotteries, projections, markets):
        figures, rows = paper(arguments.quick)
        numbers += rows
        for name, figure in figures.items():
            figure.savefig(path := arguments.folder / f"{name}.png", dpi=120)
            print(f"Drew {path}", flush=True)
    table = pd.DataFrame(numbers, columns=["result", "published", "ours"])
    print(table.to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
