"""What a skilled user would write without screenlang, for utility = features · y."""

from dataclasses import dataclass

import cvxpy as cp
import numba
import numpy as np
import piqp
import scipy.sparse as sp
from scipy.spatial import KDTree


@dataclass
class Case:
    """``kind`` is "quadratic" (the monopolist), "linear" (bundling) or "tax", in exp(s) and l."""

    kind: str
    points: np.ndarray

    @property
    def features(self):
        if self.kind == "tax":
            return np.column_stack([-np.exp(-self.points[:, 0]), 1 - self.points[:, 1]])
        return self.points

    def incentive_rows(self, i, j):
        """Return G such that G @ (y, U) <= 0 are the given incentive constraints."""
        n, d = self.features.shape
        values = np.column_stack(
            [self.features[i] - self.features[j], np.ones((len(i), 1)) * [1, -1]]
        )
        columns = np.column_stack([j[:, None] * d + np.arange(d), n * d + j, n * d + i])
        rows = np.repeat(np.arange(len(i)), d + 2)
        return sp.csc_matrix((values.ravel(), (rows, columns.ravel())), (len(i), n * (d + 1)))

    def solve(self, i, j):
        """Return (y, U) and the objective, under the given incentive constraints."""
        return (self.clarabel if self.kind == "tax" else self.piqp)(i, j)

    def clarabel(self, i, j):
        n, d = self.points.shape
        x = cp.Variable(n * (d + 1))
        y, rents = x[: n * d], x[n * d :]
        constraints = [self.incentive_rows(i, j) @ x <= 0, rents >= 0]
        total = self.features.ravel() @ y - cp.sum(rents)
        if self.kind == "quadratic":
            total -= cp.sum_squares(y) / 2
        else:
            total += n + cp.sum(cp.log(y[::2])) + cp.sum(rents) / 2
            constraints += [y[1::2] >= 0, y[1::2] <= 1]
        problem = cp.Problem(cp.Maximize(total), constraints)
        problem.solve(solver="CLARABEL")
        return x.value, problem.value / n

    def piqp(self, i, j):
        n, d = self.points.shape
        boxed = self.kind == "linear"
        curvature = sp.diags(
            np.r_[np.full(n * d, 0.0 if boxed else 1.0), np.zeros(n)], format="csc"
        )
        solver = piqp.SparseSolver()
        solver.setup(
            curvature,
            np.r_[-self.features.ravel(), np.ones(n)],
            G=self.incentive_rows(i, j),
            h_u=np.zeros(len(i)),
            x_l=np.r_[np.full(n * d, 0.0 if boxed else -np.inf), np.zeros(n)],
            x_u=np.r_[np.full(n * d, 1.0 if boxed else np.inf), np.full(n, np.inf)],
        )
        solver.solve()
        return solver.result.x, -solver.result.info.primal_obj / n


def all_pairs_clarabel(case):
    return case.clarabel(*np.nonzero(~np.eye(len(case.points), dtype=bool)))[1]


@numba.njit(fastmath=True)
def _worst_pairs(features, points, y, rents, tolerance, most):
    """For each type, find the mimickers with the largest gain over squared distance."""
    n, d = y.shape
    found, gains = np.full((n, most), -1), np.empty(n)
    for j in range(n):
        gains[:] = rents[j] - rents
        for k in range(d):
            for i in range(n):
                gains[i] += (features[k, i] - features[k, j]) * y[j, k]
        scores = np.zeros(most)
        for i in range(n):
            if gains[i] > tolerance:
                score = gains[i] / ((points[i] - points[j]) ** 2).sum()
                least = scores.argmin()
                if score > scores[least]:
                    scores[least], found[j, least] = score, i
    return found


def constraint_generation(case, tolerance=1e-6):
    """Start from near neighbours, solve, add the worst violations, and repeat."""
    n, d = case.points.shape
    points = case.points / np.ptp(case.points, axis=0)
    near = KDTree(points).query(points, 9 if d == 2 else 19)[1][:, 1:]
    j = np.repeat(np.arange(n), near.shape[1])
    i = near.ravel()
    for rounds in range(1, 60):
        x, objective = case.solve(i, j)
        y = x[:-n].reshape(n, -1).copy()
        rents = x[-n:].copy()
        found = _worst_pairs(case.features.T.copy(), points, y, rents, tolerance, 4)
        if (found < 0).all():
            return objective, rounds
        j = np.r_[j, np.nonzero(found >= 0)[0]]
        i = np.r_[i, found[found >= 0]]
    raise RuntimeError("constraint generation did not settle")
