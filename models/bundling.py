"""Schmalensee's bundling of two goods, with jointly normal values. An offer may be a lottery."""

import numpy as np
from scipy.stats import norm

import screenlang as sl


def cell_masses(edges, mu, rho, variance):
    """Integrate the normal distribution over each cell, the second value given the first."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    z = (edges - mu) / np.sqrt(variance)
    first = z[:-1, None] + np.diff(z)[:, None] * (nodes + 1) / 2
    second = np.diff(norm.cdf((z - rho * first[..., None]) / np.sqrt(1 - rho**2)))
    return np.einsum("k,ik,ikj->ij", weights, norm.pdf(first), second).ravel()


def model(mu=3.7, rho=-0.06, n=10):
    edges = np.linspace(0, 10, n + 1)
    values = (edges[:-1] + edges[1:]) / 2
    return sl.Screening(
        types=sl.grid(a=values, b=values),
        weights=cell_masses(edges, mu, rho, variance=10),
        allocation={"first": sl.Real(0, 1), "second": sl.Real(0, 1)},
        utility=lambda t, y: t.a * y.first + t.b * y.second,
    )


def prices(solution):
    """Read off a menu with no lotteries: the cheapest single good that sells, and the bundle."""
    menu = solution.menu[solution.menu.share > 1e-9]
    goods, price = menu[["first", "second"]].to_numpy(), menu.price.to_numpy()
    if np.abs(goods - goods.round()).max() > 1e-6:
        return {"single": np.nan, "bundle": np.nan}
    count = goods.round().sum(axis=1)
    sold = {"single": price[count == 1], "bundle": price[count == 2]}
    return {name: found.min() if len(found) else np.nan for name, found in sold.items()}


def figure(table):
    """Redraw Figure 2 of Carlier, Dupuis, Rochet and Thanassoulis from a sweep over mu and rho."""
    from matplotlib.figure import Figure

    table = table.assign(single=table.single.fillna(table.bundle))  # If only the bundle sells.
    table = table.assign(discount=1 - table.bundle / (2 * table.single))
    drawing = Figure(figsize=(13, 4), layout="constrained")
    titles = {
        "single": "Price of one good",
        "bundle": "Price of both",
        "discount": "Bundle discount",
    }
    for ax, (name, title) in zip(drawing.subplots(1, 3), titles.items(), strict=True):
        cells = table.pivot(index="rho", columns="mu", values=name)
        drawing.colorbar(ax.pcolormesh(cells.columns, cells.index, cells), ax=ax)
        ax.set(xlabel="mean value μ", ylabel="correlation ρ", title=title)
    return drawing


if __name__ == "__main__":
    points = sl.grid(mu=np.arange(20, 81) / 10, rho=np.arange(-90, 91) / 100)
    figure(sl.sweep(model, points, prices)).savefig("bundling.png")
