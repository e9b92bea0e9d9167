"""Arguments, and turning errors into messages."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cops_jax._cli import commands
from cops_jax._cli.cache import keep_compiled_code
from cops_jax._version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cops-jax", description="Distribution-free prediction bands.")
    parser.add_argument("--version", action="version", version=f"cops-jax {__version__}")
    actions = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = actions.add_parser("demo", help="print the paper's band for the car data")
    demo.add_argument(
        "--plot", metavar="FILE", help="where to save the picture (default: cars.png, or a free name like it)"
    )
    demo.set_defaults(run=commands.demo)

    fit = actions.add_parser("fit", help="tune and fit a band on your own table")
    fit.add_argument("table", metavar="TABLE", help="a CSV, TSV, xlsx or Parquet file")
    fit.add_argument("--x", action="append", required=True, metavar="COL", help="a covariate; repeat for more")
    fit.add_argument("--y", required=True, metavar="COL", help="the response")
    fit.add_argument("--alpha", type=float, default=0.1, metavar="A", help="the chance of a miss (default: 0.1)")
    fit.add_argument("--seed", type=int, default=0, metavar="S", help="decides the split (default: 0)")
    fit.add_argument("--plot", metavar="FILE", help="save a picture: png, pdf or svg")
    fit.add_argument("--save", metavar="FILE", help="save the band, for predict")
    fit.set_defaults(run=commands.fit)

    predict = actions.add_parser("predict", help="write the sets for the rows of a table")
    predict.add_argument("band", metavar="BAND", help="a file from fit --save")
    predict.add_argument("table", metavar="TABLE", help="a table with the fitted covariates")
    predict.add_argument("--out", metavar="FILE", help="csv, tsv, xlsx or parquet (default: CSV on standard output)")
    predict.add_argument("--alpha", type=float, metavar="A", help="default: the alpha given to fit")
    predict.add_argument("--x", action="append", metavar="COL", help="the covariates, if their names differ")
    predict.set_defaults(run=commands.predict)

    for reader in (fit, predict):
        group = reader.add_argument_group("for a table that is ambiguous")
        group.add_argument("--encoding", help="such as cp1252 or cp1251")
        group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
        group.add_argument("--sheet", help="the sheet of a workbook")
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"cops-jax: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if argv is None:  # A program that passes its own arguments keeps its own settings.
        keep_compiled_code()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, ImportError, OSError) as error:
        plain = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        print(f"cops-jax: error: {plain}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
