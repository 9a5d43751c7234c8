"""The ``screenlang`` command. It exits with 0 if solved, 1 if not, and 2 for bad input."""

from __future__ import annotations

import argparse
import ast
import contextlib
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import __version__, _model_files
from ._errors import BackendError, InfeasibleError, ModelError, ScreenlangError, UnboundedError
from ._files import replacing, require_writable, write_csv
from ._solution import Solution

_PICTURES = (".png", ".pdf", ".svg")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="screenlang", description="Solve incentive problems.")
    parser.add_argument("--version", action="version", version=f"screenlang {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = commands.add_parser(
        "solve", help="solve a model and check the answer", allow_abbrev=False
    )
    solve.set_defaults(run=_solve)
    solve.add_argument("model", metavar="FILE.py|EXAMPLE", help="defines model, or def model(...)")
    solve.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the model"
    )
    solve.add_argument("--backend", default="auto")
    solve.add_argument("--tol", type=float, default=1e-6, help="relative tolerance (default 1e-6)")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS")
    solve.add_argument("--out", type=Path, metavar="TABLE.csv", help="write the solution's table")
    solve.add_argument("--plot", type=Path, metavar="PICTURE.png", help="draw the solution")
    solve.add_argument("--json", action="store_true", help="print one JSON object")

    examples = commands.add_parser("examples", help="list the example models, or print one")
    examples.set_defaults(run=_examples, json=False)
    examples.add_argument("name", nargs="?")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return arguments.run(arguments)
    except ScreenlangError as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
        if arguments.json:
            status = {InfeasibleError: "infeasible", UnboundedError: "unbounded"}.get(
                type(error), "error"
            )
            print(
                json.dumps(
                    {"status": status, "objective": None, "backend": None, "error": str(error)}
                )
            )
        return 2 if isinstance(error, ModelError | BackendError) else 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


def _solve(arguments: argparse.Namespace) -> int:
    for path in filter(None, (arguments.out, arguments.plot)):
        require_writable(path)
    if arguments.plot and arguments.plot.suffix.lower() not in _PICTURES:
        raise ModelError(f"Cannot draw {arguments.plot}. End its name in {', '.join(_PICTURES)}.")
    if arguments.out and arguments.out.suffix.lower() not in (".csv", ".txt", ""):
        raise ModelError(
            f"--out writes CSV, and {arguments.out} is not that. End its name in .csv."
        )
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        model = _model_files.load(
            _model_files.locate(arguments.model), _model_files.parameters(arguments.set)
        )
        solution = model.solve(arguments.backend, arguments.tol, arguments.time_limit, strict=False)
    if solution.status == "inaccurate":
        print(f"Not solved ({solution.native_status}), so no file was written.", file=sys.stderr)
    else:
        if arguments.out:
            write_csv(solution.table, arguments.out)
        if arguments.plot:
            _draw(solution, arguments.plot)
    print(json.dumps(_summary(solution)) if arguments.json else solution)
    return int(solution.status == "inaccurate")


def _draw(solution: Solution, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = solution.plot(ax=Figure(layout="constrained").subplots())
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130)


def _summary(solution: Solution) -> dict[str, Any]:
    fields = {
        name: getattr(solution, name)
        for name in ("status", "objective", "backend", "seconds", "iterations")
    }
    fields |= {name: getattr(solution.certificate, name) for name in ("violation", "bound", "gap")}
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()
    }


def _examples(arguments: argparse.Namespace) -> int:
    if arguments.name:
        print(_model_files.locate(arguments.name).read_text(encoding="utf-8"), end="")
        return 0
    for name, path in _model_files.examples().items():
        about = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
        print(f"{name:20}{about.splitlines()[0]}")
    return 0
