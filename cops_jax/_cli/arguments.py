"""The command line's arguments."""

import argparse
import math
import re
from collections.abc import Sequence

from cops_jax._host.version import __version__

WHOLE = {"yes": True, "no": False, None: None}  # what each value of --whole means

_SCORES = ("local", "joint", "conditional", "residual")
_OUT = "where the sets go: csv, tsv, xlsx or parquet (default: CSV on standard output)"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cops-jax", description="Distribution-free prediction bands.")
    parser.add_argument("--version", action="version", version=f"cops-jax {__version__}")
    actions = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = actions.add_parser("demo", help="print the paper's band for the car data")
    demo.add_argument(
        "--plot", metavar="FILE", help="where to save the picture (default: cars.png, or a free name like it)"
    )
    demo.set_defaults(command="demo")

    fit = actions.add_parser("fit", help="fit a band or a model to your own table")
    fit.add_argument("table", metavar="TABLE", help="a text table, a workbook or Parquet; - for standard input")
    fit.add_argument(
        "--x", action="append", metavar="COL", help="a covariate, by name or number; repeatable (default: all others)"
    )
    fit.add_argument("--y", action="append", required=True, metavar="COL", help="the response; repeat for several")
    fit.add_argument("--alpha", type=float, default=0.1, metavar="A", help="the chance of a miss (default: 0.1)")
    fit.add_argument("--score", choices=_SCORES, help="how rows are ranked (default: what suits the table)")
    _add_possible_values(fit)
    fit.add_argument("--connected", action="store_true", help="give each row one interval, ranked as such")
    fit.add_argument("--group", action="append", metavar="COL", help="a column whose groups must each be covered")
    fit.add_argument("--subject", metavar="COL", help="a column that tells which rows share a patient, say, or a shop")
    fit.add_argument("--seed", type=int, default=0, metavar="S", help="decides the split (default: 0)")
    fit.add_argument("--plot", metavar="FILE", help="save a picture: png, pdf or svg")
    fit.add_argument(
        "--centiles", nargs="+", type=_centile, metavar="P", help="draw these in the picture, such as 2.5 50 97.5"
    )
    fit.add_argument("--save", metavar="FILE", help="save the band or the model, for predict")
    fit.add_argument("--predict", metavar="TABLE", help="write the sets for this second table in the same run")
    fit.add_argument("--out", metavar="FILE", help=_OUT)
    fit.add_argument("--p", dest="plot", help=argparse.SUPPRESS)  # Scripts may shorten --plot so.
    fit.set_defaults(command="fit")

    predict = actions.add_parser("predict", help="write the sets for the rows of a table")
    predict.add_argument("band", metavar="FILE", help="a band or a model, from fit --save or cops_jax.save")
    predict.add_argument("table", metavar="TABLE", help="a table with the fitted covariates")
    predict.add_argument("--out", metavar="FILE", help=_OUT)
    predict.add_argument("--alpha", type=float, metavar="A", help="default: the alpha given to fit")
    predict.add_argument("--x", action="append", metavar="COL", help="the covariates, if their names differ")
    predict.add_argument("--y", action="append", metavar="COL", help="the truth, if its name differs; for coverage")
    predict.set_defaults(command="predict")

    backtest = actions.add_parser("backtest", help="write the sets that a time series would have got, step by step")
    backtest.add_argument("table", metavar="TABLE", help="a row for each forecast")
    backtest.add_argument("--y", required=True, metavar="COL", help="the response")
    backtest.add_argument("--forecast", required=True, metavar="COL", help="what was forecast for it")
    backtest.add_argument("--time", metavar="COL", help="dates or numbers (default: the rows are in order)")
    backtest.add_argument("--series", action="append", metavar="COL", help="what tells series apart; repeatable")
    backtest.add_argument("--cutoff", metavar="COL", help="the last time whose y was known to each forecast")
    backtest.add_argument("--x", metavar="COL", help="the column that decides the bins (default: the forecast)")
    backtest.add_argument("--bins", type=int, default=4, metavar="N", help="how many, for numbers (default: 4)")
    backtest.add_argument("--horizon", type=int, default=1, metavar="H", help="rows until a y is known (default: 1)")
    backtest.add_argument("--alpha", type=float, default=0.1, metavar="A", help="the share of misses (default: 0.1)")
    _add_possible_values(backtest)
    backtest.add_argument("--state", metavar="FILE", help="go on from this file, and keep the new state in it")
    backtest.add_argument("--out", metavar="FILE", help=_OUT)
    backtest.add_argument("--plot", metavar="FILE", help="save a picture: png, pdf or svg")
    backtest.add_argument("--b", dest="bins", type=int, help=argparse.SUPPRESS)  # short for --bins
    backtest.set_defaults(command="backtest")

    for reader in (fit, predict, backtest):
        group = reader.add_argument_group("for a table that is ambiguous")
        group.add_argument("--encoding", help="such as cp1252 or cp1251")
        group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
        group.add_argument("--sheet", help="the sheet of a workbook")
        group.add_argument("--date-format", metavar="FORM", help="such as %%d/%%m/%%Y")
        group.add_argument("--no-header", action="store_true", help="the first line is a row, whatever it looks like")
        group.add_argument("--skip", type=_count, default=0, metavar="N", help="leave out the first N lines or rows")
        group.add_argument(
            "--na", action="append", metavar="TEXT", help="a mark for a missing value, such as .. or -999; repeatable"
        )
        group.add_argument("--last-year", type=_year, metavar="YEAR", help="the latest that a two-digit year can mean")
        group.add_argument("--n", dest="no_header", action="store_true", help=argparse.SUPPRESS)
        group.add_argument("--d", dest="decimal", choices=[".", ","], help=argparse.SUPPRESS)  # short for --decimal
    predict.add_argument("--s", dest="sheet", help=argparse.SUPPRESS)
    return parser


def _add_possible_values(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="that y cannot leave, such as 0 inf")
    add("--whole", choices=["yes", "no"], help="whether y is a whole number (default: as the rows show)")


def _bound(text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a number. For no bound, give -inf or inf.")


def _centile(text: str) -> float:
    try:
        if 0 < (value := float(text)) < 100:
            return value / 100
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a centile. Give a number between 0 and 100, such as 97.5.")


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of lines. Give a whole number from 0.")
    return int(text)


def _year(text: str) -> int:
    if not text.isdecimal() or not 1100 <= int(text) <= 9999:
        raise argparse.ArgumentTypeError(f"{text!r} is not a year from 1100 to 9999. Give one such as 1999.")
    return int(text)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = build_parser()
    arguments = parser.parse_args(_with_values_protected(argv))
    bounds = getattr(arguments, "bounds", None)
    if bounds and not bounds[0] < bounds[1]:
        parser.error(f"--bounds needs LOW below HIGH; got {bounds[0]:g} and {bounds[1]:g}.")
    return arguments


def _with_values_protected(argv: Sequence[str]) -> list[str]:
    """argparse would take a bound of -inf, or a mark of --, for an option. It does not if a space comes first."""
    words = []
    for place, word in enumerate(argv):
        before = argv[max(place - 2, 0) : place]
        is_mark = "--na" in before[-1:] and not re.match("--[a-z]", word)
        if "--bounds" in before or is_mark:
            word = f" {word}"
        words.append(re.sub("^--na=", "--na= ", word))
    return words
