"""Pictures of a fitted function."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from screenlang_backends.records import Array

from .._plotting import dot_area, plain

if TYPE_CHECKING:
    from .solution import ProjectionSolution


def _names(solution: ProjectionSolution) -> list[str]:
    return [plain(name) for name in solution._statement.problem.names]


def _dots(ax: Any, x: Array, y: Array, **look: Any) -> None:
    ax.plot(x, y, "o", markersize=np.sqrt(dot_area(4 * len(x))), markeredgewidth=0, **look)


def fit(solution: ProjectionSolution, ax: Any) -> None:
    """Show the fit with the target: as curves, as contours, or one against the other."""
    problem = solution._statement.problem
    if len(problem.names) == 1:
        x = np.linspace(problem.points.min(), problem.points.max(), 500)
        target(solution, ax)
        ax.plot(x, solution(x), label="fit")
        ax.legend()
    elif _surface(solution, ax, solution._values):
        dashed = {"colors": "white", "linewidths": 0.7, "linestyles": "--"}
        lines = ax.tricontour(*problem.points.T, problem.target, 7, **dashed)
        ax.clabel(lines, fontsize=7)
    else:
        _dots(ax, problem.target, solution._values)
        ax.set(xlabel="target", ylabel="fit")
    ax.set_title("The fit and the target")


def target(solution: ProjectionSolution, ax: Any) -> None:
    problem = solution._statement.problem
    if not _surface(solution, ax, problem.target):
        across = problem.points[:, 0]
        _dots(ax, across, problem.target, color="0.5", label="target")
        ax.set(xlabel=_names(solution)[0], ylabel="value")
    ax.set_title("The target")


def _surface(solution: ProjectionSolution, ax: Any, values: Array) -> bool:
    """Fill contours, if the points span a plane."""
    points = solution._statement.problem.points
    if points.shape[1] != 2 or np.linalg.matrix_rank(points - points[0], rtol=1e-7) < 2:
        return False
    ax.figure.colorbar(ax.tricontourf(*points.T, values, 14), ax=ax, label="value")
    ax.set(xlabel=_names(solution)[0], ylabel=_names(solution)[1])
    return True


def slopes(solution: ProjectionSolution, ax: Any) -> None:
    """Show the first two slopes against each other, or a single one against its axis."""
    names, q = _names(solution), solution._slopes
    if len(names) == 1:
        _dots(ax, solution._statement.problem.points[:, 0], q[:, 0])
        ax.set(xlabel=names[0], ylabel=f"slope in {names[0]}")
    else:
        _dots(ax, q[:, 0], q[:, 1])
        ax.set(xlabel=f"slope in {names[0]}", ylabel=f"slope in {names[1]}")
    ax.set_title("Slopes")
