"""Arguments, and turning errors into messages."""

import argparse
import importlib
import io
import logging
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cops_jax._api.notices import note_dependence
from cops_jax._base import compiling_for_one_use
from cops_jax._cli.cache import keep_compiled_code
from cops_jax._version import __version__

_SCORES = ("local", "joint", "conditional", "residual")
_OUT = "where the sets go: csv, tsv, xlsx or parquet (default: CSV on standard output)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cops-jax", description="Distribution-free prediction bands.")
    parser.add_argument("--version", action="version", version=f"cops-jax {__version__}")
    actions = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = actions.add_parser("demo", help="print the paper's band for the car data")
    demo.add_argument(
        "--plot", metavar="FILE", help="where to save the picture (default: cars.png, or a free name like it)"
    )
    demo.set_defaults(command="demo")

    fit = actions.add_parser("fit", help="tune and fit a band on your own table")
    fit.add_argument("table", metavar="TABLE", help="a text table, a workbook or Parquet; - for standard input")
    fit.add_argument(
        "--x", action="append", required=True, metavar="COL", help="a covariate, by name or number; repeat for more"
    )
    fit.add_argument("--y", required=True, metavar="COL", help="the response")
    fit.add_argument("--alpha", type=float, default=0.1, metavar="A", help="the chance of a miss (default: 0.1)")
    fit.add_argument("--score", choices=_SCORES, help="how rows are ranked (default: local, or residual where needed)")
    fit.add_argument(
        "--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="that y cannot leave, such as 0 inf"
    )
    fit.add_argument("--group", action="append", metavar="COL", help="a column whose groups must each be covered")
    fit.add_argument("--seed", type=int, default=0, metavar="S", help="decides the split (default: 0)")
    fit.add_argument("--plot", metavar="FILE", help="save a picture: png, pdf or svg")
    fit.add_argument("--save", metavar="FILE", help="save the band, for predict")
    fit.add_argument("--predict", metavar="TABLE", help="write the sets for this second table in the same run")
    fit.add_argument("--out", metavar="FILE", help=_OUT)
    fit.add_argument("--p", dest="plot", help=argparse.SUPPRESS)  # Scripts may shorten --plot so.
    fit.set_defaults(command="fit")

    predict = actions.add_parser("predict", help="write the sets for the rows of a table")
    predict.add_argument("band", metavar="BAND", help="a file from fit --save")
    predict.add_argument("table", metavar="TABLE", help="a table with the fitted covariates")
    predict.add_argument("--out", metavar="FILE", help=_OUT)
    predict.add_argument("--alpha", type=float, metavar="A", help="default: the alpha given to fit")
    predict.add_argument("--x", action="append", metavar="COL", help="the covariates, if their names differ")
    predict.set_defaults(command="predict")

    for reader in (fit, predict):
        group = reader.add_argument_group("for a table that is ambiguous")
        group.add_argument("--encoding", help="such as cp1252 or cp1251")
        group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
        group.add_argument("--sheet", help="the sheet of a workbook")
        group.add_argument("--date-format", metavar="FORM", help="such as %%d/%%m/%%Y")
        group.add_argument("--no-header", action="store_true", help="the first line is a row, whatever it looks like")
        group.add_argument("--d", dest="decimal", choices=[".", ","], help=argparse.SUPPRESS)  # short for --decimal
    return parser


def _bound(text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a number. For no bound, give -inf or inf.")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    """argparse would take a bound of -inf or -1e6 for an option, unless it has a space in it."""
    words = [f" {word}" if "--bounds" in argv[max(place - 2, 0) : place] else word for place, word in enumerate(argv)]
    arguments = (parser := _parser()).parse_args(words)
    if (bounds := getattr(arguments, "bounds", None)) and not bounds[0] < bounds[1]:
        parser.error(f"--bounds needs LOW below HIGH; got {bounds[0]:g} and {bounds[1]:g}.")
    return arguments


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"cops-jax: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    if argv is None:  # A program that passes its own arguments keeps its own settings.
        keep_compiled_code()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("cops_jax"), logging.StreamHandler()
    logger.addHandler(handler)
    note_dependence.cache_clear()
    try:
        with warnings.catch_warnings(), compiling_for_one_use():
            warnings.showwarning = _show_warning
            importlib.import_module(f"cops_jax._cli.{arguments.command}").run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, ImportError, OSError) as error:
        plain = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        print(f"cops-jax: error: {plain}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)
    return 0
