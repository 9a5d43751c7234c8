"""A screening model's mathematics, for notebooks."""

from __future__ import annotations

from typing import Any

from screenlang._algebra import latex
from screenlang._algebra.tape import CHOICE, OTHER, TYPE, Term
from screenlang._core.constraints import IC, IR
from screenlang._shared.pairwise.statement import Statement


def _own(value: Any) -> str:
    term = getattr(value, "term", value)
    if isinstance(term, Term):
        return latex.formula(term, {TYPE: "i", CHOICE: "i"})
    return latex.number(term)


def _pair(term: Term) -> str:
    return latex.formula(term, {OTHER: "i", TYPE: "j", CHOICE: "j"})


def mathematics(statement: Statement) -> str:
    rent = "U_i" if statement.rent_weight == 1 else rf"{latex.number(statement.rent_weight)}\,U_i"
    net = f"{_own(statement.surplus)} - {rent}"
    objective = rf"\sum_{{i=1}}^{{{statement.size}}} w_i \left({net}\right)"
    rows = []
    for constraint in statement.arguments["constraints"]:
        if isinstance(constraint, IR):
            rows.append(rf"U_i \ge {_own(constraint.outside)} && \text{{(IR)}}")
        elif isinstance(constraint, IC) and statement.gain is not None and statement.pairs.count:
            pairs: Any = constraint.pairs
            scope = r"\text{ for neighbours}" if pairs == "local" else ""
            scope = rf"\text{{ if }} {_pair(pairs.term)}" if callable(pairs) else scope
            rows.append(rf"U_i - U_j \ge {_pair(statement.gain)} && \text{{(IC)}}{scope}")
    for c in statement.each:
        rows.append(f"{_own(c.left)} {latex.RELATIONS[c.sense]} {_own(c.right)}")
    for c in statement.average:
        mean = rf"\sum_i w_i \left({_own(c.left)}\right)"
        rows.append(f"{mean} {latex.RELATIONS[c.sense]} {_own(c.right)}")
    for name, variable in statement.arguments["allocation"].items():
        rows.append(latex.between(variable, f"{latex.name(name)}_i", {TYPE: "i"}))
    return latex.program(objective, rows)
