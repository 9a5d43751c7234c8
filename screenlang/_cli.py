"""The ``screenlang`` command. It exits with 0 if solved, 1 if not, and 2 for bad input."""

from __future__ import annotations

import argparse
import ast
import contextlib
import io
import json
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import __version__, _model_files
from ._errors import (
    BackendError,
    InfeasibleError,
    ModelError,
    ScreenlangError,
    UnboundedError,
    describe,
)
from ._files import replacing, require_writable, write_csv
from ._model import Model
from ._solution import Solution
from ._workbench.compare import compare
from ._workbench.ratings import Reading

_CSV = (".csv", ".txt", "")
_ENDINGS = {
    "out": _CSV,
    "draw_out": _CSV,
    "plot": (".png", ".pdf", ".svg"),
    "report": (".html", ".htm"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="screenlang", description="Solve incentive problems.")
    parser.add_argument("--version", action="version", version=f"screenlang {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, run: Any, about: str) -> argparse.ArgumentParser:
        part = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        part.set_defaults(run=run)
        if name != "match":
            part.add_argument(
                "model", metavar="FILE.py|EXAMPLE", help="defines model, or def model(...)"
            )
            part.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="NAME=VALUE",
                help="a parameter of the model",
            )
        part.add_argument(
            "--tol", type=float, default=1e-6, help="relative tolerance (default 1e-6)"
        )
        part.add_argument("--time-limit", type=float, metavar="SECONDS")
        part.add_argument("--out", type=Path, metavar="TABLE.csv", help="write the results")
        part.add_argument("--plot", type=Path, metavar="PICTURE.png", help="draw the results")
        part.add_argument("--json", action="store_true", help="print one JSON object")
        if name != "compare":
            part.add_argument("--backend", default="auto")
            part.add_argument(
                "--report", type=Path, metavar="PAGE.html", help="write a self-contained page"
            )
        return part

    command("solve", _solve, "solve a model and check the answer")
    rivals = command("compare", _compare, "solve a model on every backend")
    rivals.set_defaults(time_limit=60.0)
    rivals.add_argument("--backend", action="append", help="only this one; may be repeated")
    rivals.add_argument("--memory-limit", type=float, metavar="GB")

    match = command("match", _match, "share goods among agents who have rated them")
    match.add_argument(
        "ratings", type=Path, metavar="RATINGS.csv", help="a matrix, or rows of agent, good, rating"
    )
    match.add_argument(
        "--goods-ratings", type=Path, metavar="FILE", help="how the goods rate the agents"
    )
    match.add_argument("--capacity", type=Path, metavar="FILE", help="rows of good, seats")
    match.add_argument("--draw", type=int, metavar="SEED", help="draw one assignment")
    match.add_argument("--draw-out", type=Path, metavar="TABLE.csv", help="write that assignment")
    match.add_argument(
        "--empty", type=float, metavar="RATING", help="what a missing rating stands for"
    )
    match.add_argument("--layout", choices=["matrix", "rows"])
    match.add_argument("--encoding", help="such as cp1250")
    match.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    match.add_argument("--sheet", help="the sheet of a workbook")

    examples = commands.add_parser("examples", help="list the example models, or print one")
    examples.set_defaults(run=_examples, json=False)
    examples.add_argument("name", nargs="?")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack the letters of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.run(arguments)
    except ScreenlangError as error:
        return _failed(error, arguments)
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:  # Such as a folder that may not be entered.
        return _failed(ModelError(f"{error}. Check the names of the files."), arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


def _failed(error: ScreenlangError, arguments: argparse.Namespace) -> int:
    print(describe(error), file=sys.stderr)
    if arguments.json:
        status = {InfeasibleError: "infeasible", UnboundedError: "unbounded"}.get(
            type(error), "error"
        )
        print(
            json.dumps({"status": status, "objective": None, "backend": None, "error": str(error)})
        )
    return 2 if isinstance(error, ModelError | BackendError) else 1


def _require_destinations(arguments: argparse.Namespace) -> None:
    given = vars(arguments)
    taken = {
        Path(given[name]).resolve()
        for name in ("model", "ratings", "goods_ratings", "capacity")
        if given.get(name)
    }
    for name, endings in _ENDINGS.items():
        if path := given.get(name):
            require_writable(path)
            if path.suffix.lower() not in endings:
                raise ModelError(
                    f"--{name.replace('_', '-')} cannot write {path}. End its name in {endings[0]}."
                )
            if path.resolve() in taken:
                raise ModelError(f"{path} is already an input or an output. Give another name.")
            taken.add(path.resolve())


def _quiet(arguments: argparse.Namespace) -> Any:
    return contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout)


def _load(arguments: argparse.Namespace) -> Model[Any]:
    _require_destinations(arguments)
    return _model_files.load(
        _model_files.locate(arguments.model), _model_files.parameters(arguments.set)
    )


def _solved(model: Model[Any], arguments: argparse.Namespace) -> Any:
    solution = model.solve(arguments.backend, arguments.tol, arguments.time_limit, strict=False)
    if solution.status == "inaccurate":
        print(f"Not solved ({solution.native_status}), so no file was written.", file=sys.stderr)
    return solution


def _publish(
    model: Model[Any], solution: Solution, table: Any, title: str, arguments: argparse.Namespace
) -> None:
    if arguments.out:
        write_csv(table, arguments.out)
    if arguments.plot:
        _draw(solution, arguments.plot)
    if arguments.report:
        from ._workbench.report import page

        with replacing(arguments.report) as scratch:
            scratch.write_text(page(title, model, solution), encoding="utf-8")


def _solve(arguments: argparse.Namespace) -> int:
    with _quiet(arguments), _model_files.blaming(Path(arguments.model)):
        solution = _solved(model := _load(arguments), arguments)
    if solution.status != "inaccurate":
        _publish(model, solution, solution.table, Path(arguments.model).stem, arguments)
    print(json.dumps(_summary(solution)) if arguments.json else solution)
    return int(solution.status == "inaccurate")


def _match(arguments: argparse.Namespace) -> int:
    _require_destinations(arguments)
    if arguments.draw_out and arguments.draw is None:
        raise ModelError("--draw-out needs a seed. Add --draw 1.")
    reading = Reading(
        arguments.layout, arguments.empty, arguments.encoding, arguments.decimal, arguments.sheet
    )
    model = reading.market(arguments.ratings, arguments.goods_ratings, arguments.capacity)
    solution = _solved(model, arguments)
    summary, text = _summary(solution), str(solution)
    if solution.status != "inaccurate":
        if arguments.draw is not None:
            drawn = solution.draw(arguments.draw)
            summary["assignment"], table = drawn.to_dict(), drawn.reset_index()
            text += f"\nThe assignment for seed {arguments.draw}:\n{table.to_string(index=False)}"
            if arguments.draw_out:
                write_csv(table, arguments.draw_out)
        _publish(model, solution, solution.shares, arguments.ratings.stem, arguments)
    print(json.dumps(summary) if arguments.json else text)
    return int(solution.status == "inaccurate")


def _compare(arguments: argparse.Namespace) -> int:
    with _quiet(arguments):
        found = compare(
            _load(arguments),
            arguments.backend,
            arguments.tol,
            arguments.time_limit,
            memory_limit=arguments.memory_limit,
        )
    if arguments.out:
        write_csv(found.table, arguments.out)
    if arguments.plot:
        _draw(found, arguments.plot)
    solved = found.table.status.isin(["optimal", "stationary"])
    rows = json.loads(found.table.to_json(orient="records", double_precision=15))
    fastest = rows[found.table.solve_seconds[solved].idxmin() if solved.any() else 0]
    summary = {name: fastest[name] for name in ("status", "objective", "backend")}
    print(
        json.dumps(summary | {"agree": found.agree, "backends": rows}) if arguments.json else found
    )
    return int(not (found.agree or solved.sum() == 1))


def _draw(solution: Any, path: Path) -> None:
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
        print(_model_files.locate(arguments.name).read_text("utf-8", "replace"), end="")
        return 0
    for name, path in _model_files.examples().items():
        about = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
        print(f"{name:24}{about.splitlines()[0]}")
    return 0
