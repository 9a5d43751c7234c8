"""Record what the installed release promises: python tests/released/record.py FOLDER.

Use the lowest versions of the libraries, since theirs also open only older pickles.
"""

import argparse
import inspect
import json
import math
import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import screenlang as sl
from screenlang._cli.commands import _parser

# Compiled from text, so that a pickled function names no file.
MODELS = """
ratings = pd.DataFrame([[9, 4, 6], [8, 7, 3], [9, 2, 5]], list("ABC"), ["Bees", "Kites", "Maps"])
bent = sl.Perturbed(f=lambda x: np.sqrt(1 + x @ x), g=lambda y: np.sqrt(1 + y @ y))
line = np.linspace(0, 1, 7)
models = {
    "screening": sl.Screening(
        types=sl.grid(a=[1, 1.5, 2], b=[1, 2]),
        weights=lambda t: 1 + t.a,
        allocation={"x": sl.Real(0, lambda t: 3 * t.a), "z": sl.Real(0)},
        utility=lambda t, y: t.a * np.sqrt(y.x) + t.b * y.z,
        cost=lambda t, y: y.x + y.z**2 / 2,
        constraints=[
            sl.IC(), sl.IR(lambda t: 0.01 * t.a),
            sl.Each(lambda t, y: y.x + y.z <= 2.5), sl.Average(lambda t, y: y.z) <= 0.9,
        ],
    ),
    "screening by mimicking": sl.Screening(
        types=sl.grid(a=[1, 2, 3]),
        allocation={"x": sl.Real(0)},
        surplus=lambda t, y: t.a * y.x - y.x**2 / 2,
        constraints=[
            sl.IC(mimicking=lambda i, j, y: (i.a - j.a) * y.x, pairs=lambda i, j: i.a > j.a),
            sl.IR(),
        ],
    ),
    "market": sl.Market(ratings, capacity={"Bees": 1, "Kites": 2, "Maps": 1}, disagreement=1),
    "two-sided market": sl.Market(ratings, goods_utility=10 - ratings),
    "piecewise market": sl.Market(
        sl.Piecewise(np.stack([ratings, ratings / 2], axis=-1), [0.5])
    ),
    "least-of market": sl.Market(sl.MinOf(np.stack([ratings, 10 - ratings], axis=-1), 0)),
    "Leontief market": sl.Market(sl.Leontief(ratings / 10)),
    "bargaining": sl.Bargaining(
        variables={"wage": sl.Real(0), "profit": sl.Real(0)},
        feasible=[lambda x: x.wage + x.profit <= 1],
        players={"union": lambda x: np.sqrt(x.wage), "firm": lambda x: x.profit},
    ),
    "moral hazard": sl.MoralHazard(
        actions=[0, 1], outputs=[0, 10], consumption=[0, 1, 4, 9],
        probability=[[0.75, 0.25], [0.25, 0.75]],
        agent=lambda c, a: np.sqrt(c) - a,
        principal=lambda c, q: q - c,
        constraints=[
            sl.IC(), sl.IR(0.6),
            sl.Each(lambda c, q, a: c <= q + 4), sl.Average(lambda c, q, a: c) <= 5,
        ],
    ),
    "free-form wage": sl.WageContract(
        outputs=(0, 20), actions=(0.2, 1), target_action=0.5,
        density=lambda q, a: np.exp(-q / a) / a,
        agent=lambda c, a: 2 * np.sqrt(c) - a**2,
        principal=lambda c, q: q - c,
        wage=sl.FreeForm(minimum=0),
        constraints=[sl.IC(), sl.IR(0.75)],
    ),
    "projection": sl.Projection(points=sl.grid(x=line), target=np.sin(5 * line), gradient_weight=0),
    "b-convex envelope": sl.envelope(sl.grid(x=line), np.sin(5 * line), bent),
}
models["spline wage"] = models["free-form wage"].replace(wage=sl.Spline(pieces=2, minimum=0))
"""


def models():
    names = {"np": np, "pd": pd, "sl": sl, "__name__": "a_script"}
    exec(compile(MODELS, "<models>", "exec"), names)
    return names["models"]


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def surface(received):
    """Return the signature of every public name and method, and None for an attribute."""
    found = {}
    things = {name: getattr(sl, name) for name in sl.__all__}
    for name, thing in (things | {type(x).__name__: type(x) for x in received}).items():
        builtin = inspect.isclass(thing) and not inspect.isfunction(thing.__init__)
        found[name] = _parameters(thing) if name in things and not builtin else None
        members = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - {*dir(Exception)}
        for member in sorted(members) if inspect.isclass(thing) else ():
            if not member.startswith("_") or member == "__call__":
                value = getattr(thing, member, None)
                found[f"{name}.{member}"] = (
                    _parameters(value) if inspect.isfunction(value) else None
                )
    return found


def flags():
    """Return each command's arguments, with their defaults and choices."""
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {name}": [repr(action.default), list(action.choices or ())]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def backends(model):
    return model.backends().backend.tolist()


def facts(solution):
    """Return what a solution shows of itself, as JSON."""
    found = {"status": solution.status, "objective": solution.objective}
    for name in dir(solution):
        value = None if name.startswith("_") else getattr(solution, name)
        if isinstance(value, pd.DataFrame | pd.Series) and name != "history":
            found[name] = json.loads(pd.DataFrame(value).to_json(double_precision=15))
    return found


def seller(top):
    return sl.Screening(
        types=sl.grid(value=[1, top]),
        allocation={"x": sl.Real(0, 1)},
        utility=lambda t, y: t.value * y.x,
    )


def sweep(build, checkpoint):
    points = sl.grid(top=[1.5, 3.0, math.nan])
    return sl.sweep(build, points, lambda s: {"price": s.menu.price.max()}, checkpoint=checkpoint)


def _has_bytecode(stored):
    """Say whether a pickle holds a function by value, which only the same Python can run."""
    return b"CodeType" in stored


def record(folder):
    folder.mkdir(exist_ok=True)
    manifest, received = {}, []
    for name, model in models().items():
        solution = model.solve()
        stored = {"model": model, "unread": pickle.loads(pickle.dumps(solution))}
        shown = facts(solution)
        repr(solution)  # Fills what a solution caches, and so stores, once it has been looked at.
        data = pickletools.optimize(pickle.dumps(stored | {"read": solution}))
        (folder / f"{name.replace(' ', '_')}.pickle").write_bytes(data)
        python = list(sys.version_info[:2]) if _has_bytecode(data) else None
        manifest[name] = {"python": python, "backends": backends(model), "facts": shown}
        received += [solution, solution.certificate]
    comparison = sl.compare(models()["market"], ["interior", "pdhg"])
    (folder / "comparison.pickle").write_bytes(pickle.dumps(comparison))
    sweep(seller, folder / "sweep.jsonl")
    promises = {"surface": surface([*received, comparison]), "flags": flags(), "stored": manifest}
    rows = [[part, *entry] for part, entries in promises.items() for entry in entries.items()]
    (folder / "promises.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
