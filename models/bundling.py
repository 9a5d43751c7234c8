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
