"""The conditions under which the first-order approach is known to be valid (Rogerson 1985)."""

from __future__ import annotations

import numpy as np

from .statement import Statement, fine_rule


def conditions(statement: Statement) -> dict[str, bool]:
    """Test on a grid that f_a / f rises with output, and that the distribution is convex in a."""
    nodes, weights = fine_rule(np.array(statement.outputs), statement.panels)
    with np.errstate(all="ignore"):
        actions = np.linspace(*statement.actions, 21)[:, None]
        f, (_, fa), (_, (_, faa)) = statement.density.jet(nodes, actions)
        # A derivative may be infinite at an end of the actions, as that of √a is at 0.
        smooth = np.isfinite(fa + faa).all(axis=1)
        smooth[1:-1] = True
        f, fa, faa = f[smooth], fa[smooth], faa[smooth]
        score = np.where(f > 1e-200, fa / f, np.nan)
    falls = np.diff(score) < -1e-9 * np.nanmax(np.abs(score))
    # Sums over whole panels of the rule are exact.
    bend = (faa * weights).reshape(len(f), 2 * statement.panels, -1).sum(axis=2).cumsum(axis=1)
    rounding = 1e-6 * np.abs(bend).max() + 1e-12 / np.ptp(statement.actions) ** 2
    return {
        "monotone likelihood ratio": not falls.any(),
        "convex distribution": bool(bend.min() >= -rounding),
    }


def describe(found: dict[str, bool]) -> str:
    first, second = (
        f"{name} condition {'holds' if holds else 'fails'}" for name, holds in found.items()
    )
    return f"The {first}, and the {second}."
