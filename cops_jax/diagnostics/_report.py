"""What a model promises, and how it did on held-out rows."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from scipy import stats

from cops_jax._base.inputs import ArrayLike, as_alpha, as_labels, match_columns
from cops_jax._core.bands import Band
from cops_jax._core.ranks import required_rank
from cops_jax._host.api.predict import predict
from cops_jax._host.api.regions import Regions
from cops_jax._host.columns import RowGroups, TableColumn, read_columns
from cops_jax._host.extras import require
from cops_jax._host.promises import Promise, promise_of_band
from cops_jax.diagnostics._checks import covered_rows, sizes_of, tabulate
from cops_jax.diagnostics._excess_risk import excess_risk
from cops_jax.pickles import register_record

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("by", "group", "rows", "coverage", "error", "lower", "upper")
_PARTS = 5  # along a column
_FEWEST_ROWS = 50  # for the classifier
_BY_CHANCE = 0.01  # how often each of the two tests may fail sets that are as good as they can be
_MATERIAL = 0.25  # an excess risk, as a share of alpha
_WIDTH = 100


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The result of `report`. It prints as text.

    Attributes:
        guarantee: in words.
        table: the columns of `frame`, as arrays.
        short_bins: the bins that cover less than the guarantee and chance allow.
        excess_risk: a classifier's estimate, which errs low, of how far the coverage at an x lies from 1 - alpha on
            average. It is NaN if that was not tried.
        p_value: about the chance that it would predict the misses so well if they fell at random within each bin.
        is_flagged: whether a bin is short, or the misses can be predicted both beyond chance and by much.
        findings: those, in words.
    """

    guarantee: str
    table: dict[str, np.ndarray]
    short_bins: list[str]
    excess_risk: float
    p_value: float
    is_flagged: bool
    findings: str

    @property
    def frame(self) -> "pd.DataFrame":
        """A pandas frame with a line for each group: `by`, `group`, `rows`, `coverage` with its standard `error` and
        its 95% interval from `lower` to `upper`, and the mean `length`, or for several outputs `size`."""
        return require("pandas", "sklearn").DataFrame({name: self.table[name] for name in self._columns})

    @property
    def _columns(self) -> list[str]:
        return [*_COLUMNS, *(self.table.keys() - _COLUMNS)]

    def __repr__(self) -> str:
        measure = self._columns[-1]
        lines = [("by", "group", "rows", "coverage", "95% interval", f"mean {measure}")]
        before = None
        for by, group, rows, share, error, lower, upper, size in zip(
            *map(self.table.__getitem__, self._columns), strict=True
        ):
            figures = f"{rows:,}", f"{share:.3f} +- {error:.3f}", f"{lower:.3f} to {upper:.3f}", f"{size:.4g}"
            lines.append((by * (by != before), group, *figures))
            before = by
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ["  ".join(map(format, line, map("{}{}".format, "<<>>>>", widths))) for line in lines]
        return "\n\n".join([_wrapped(self.guarantee), "\n".join(table), _wrapped(self.findings)])


register_record(
    "cops_jax.diagnostics.Report", Report, "guarantee table short_bins excess_risk p_value is_flagged findings"
)


class HeldOut(NamedTuple):
    """How each row's set did."""

    covered: np.ndarray
    sizes: np.ndarray
    bins: np.ndarray
    measure: str


def report(
    model: Any, X: Any, y: ArrayLike, alpha: float | None = None, *, subjects: ArrayLike | None = None, **options: Any
) -> Report:
    """State a model's guarantee, and check it on rows that it was **not** fitted on.

    The report gives coverage and length overall, in each bin, and along each column. It also says whether a classifier
    can predict the misses.

    Args:
        model: a fitted `COPSRegressor`, or a `Band`.
        X: as the model takes it.
        y: the truth for each row.
        alpha: by default the estimator's own, and for a band 0.1.
        subjects: [q] labels, if rows come in clusters. The two tests then take one row of each.
        options: `groups`, `shift_weights` or `memberships`, if the model needs them; for a band, `weights`.
    """
    if not isinstance(model, Band) and not hasattr(model, "_promise"):
        raise TypeError(
            f"report needs a COPSRegressor or a Band; got {type(model).__name__}. For sets from elsewhere, use "
            "diagnostics.summary and diagnostics.coverage_by."
        )
    alpha = getattr(model, "alpha", 0.1) if alpha is None else alpha
    as_alpha(alpha, scalar=True)
    if isinstance(model, Band):
        sets = predict(model, X, alpha, **options)
        bins = jax.device_get(model.partition.assign(match_columns(X, model.columns)))
        promise = promise_of_band(model, alpha)
    else:
        sets = model.predict_set(X, alpha, **options)
        bins = model.assign_bins(X, groups=options.get("groups"))
        promise = model._promise(alpha)
    measure = "size" if isinstance(sets, Regions) else "length"
    return report_on(HeldOut(covered_rows(sets, y), sizes_of(sets), bins, measure), X, promise, subjects)


def report_on(rows: HeldOut, X: Any, promise: Promise, subjects: ArrayLike | None = None) -> Report:
    """`report`, for rows whose sets are known."""
    used, member = np.unique(rows.bins, return_inverse=True)
    by_bin = RowGroups([promise.bin_names.get(number, "not fitted") for number in used.tolist()], member)
    along = [(column.title, column.grouped(_PARTS)) for column in read_columns(X)]
    along.append((f"{rows.measure} of the set", TableColumn(None, _rounded(rows.sizes), None).grouped(_PARTS)))
    along = [(name, own) for name, own in along if len(own.names) > 1]
    overall = RowGroups(["all"], np.zeros(len(member), int))
    parts = [_lines(name, own, rows) for name, own in [("overall", overall), ("bin", by_bin), *along]]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    if promise.by_subject and subjects is None:
        finding = "Rows of one subject are not independent, so nothing was tested, and the errors above are too small."
        cure = "For the tests, give their subjects= to diagnostics.report."
        return Report(promise.words, table, [], np.nan, np.nan, False, f"{finding} {cure}")
    tested = _one_row_of_each(subjects, len(member))
    covered = rows.covered[tested]
    member = member[tested]
    short = []
    findings = ["With weights or folds, the bins are not tested against the guarantee."]
    if promise.ranked is not None:
        chances = _chance_of_so_many_misses(covered, member, np.append(promise.ranked, 0)[used], promise.alpha)
        short = [name for name, chance in zip(by_bin.names, chances, strict=True) if chance < _BY_CHANCE / len(used)]
        findings = [_of_bins(short)]
    if len(member) < _FEWEST_ROWS:
        findings.append(f"With under {_FEWEST_ROWS} rows, no classifier was asked to predict the misses.")
        return Report(promise.words, table, short, np.nan, np.nan, bool(short), "\n".join(findings))

    groups = np.column_stack([overall.member, *(own.member for _, own in along)])
    risk = excess_risk(~covered, groups[tested], member, promise.alpha)
    is_uneven = risk.p_value <= _BY_CHANCE and risk.shortfall >= _MATERIAL * promise.alpha
    figures = (
        f"(p = {risk.p_value:.3f}.) The excess risk of target coverage, which also counts covering too often and "
        f"any bin's own departure, is {risk.value:.3f}."
    )
    findings.append(f"{_of_misses(risk.p_value, is_uneven)} {figures}")
    is_flagged = bool(short) or is_uneven
    return Report(promise.words, table, short, risk.value, risk.p_value, is_flagged, "\n".join(findings))


def _one_row_of_each(subjects: ArrayLike | None, rows: int) -> np.ndarray:
    if subjects is None:
        return np.arange(rows)
    if np.shape(subjects) != (rows,):
        raise ValueError(f"subjects has shape {np.shape(subjects)}. Give one label for each of the {rows} rows.")
    order = np.random.default_rng(0).permutation(rows)
    return order[np.unique(as_labels(subjects)[order], return_index=True)[1]]


def _rounded(sizes: np.ndarray) -> np.ndarray:
    """To 3 digits, so that sets which differ only by rounding stay together."""
    with np.errstate(all="ignore"):
        unit = 10.0 ** (np.floor(np.log10(sizes)) - 2)
        return np.where((sizes > 0) & (sizes < np.inf), np.round(sizes / unit) * unit, sizes)


def _lines(by: str, grouping: RowGroups, rows: HeldOut) -> dict[str, np.ndarray]:
    found = tabulate(rows.covered, np.array(grouping.names, object), grouping.member, 0.95)
    steadied = (found.coverage * found.rows + 1) / (found.rows + 2)  # so that a group with no miss has an error too
    return {
        "by": np.full(len(found.rows), by, object),
        "group": found.groups,
        "rows": found.rows,
        "coverage": found.coverage,
        "error": np.sqrt(steadied * (1 - steadied) / found.rows),
        "lower": found.lower,
        "upper": found.upper,
        rows.measure: np.bincount(grouping.member, rows.sizes) / found.rows,
    }


def _chance_of_so_many_misses(covered: np.ndarray, member: np.ndarray, ranked: np.ndarray, alpha: float) -> np.ndarray:
    """For each bin. A fit that leaves out k of its m ranked rows has about a Beta(k, m + 1 - k) chance of a miss."""
    k = np.maximum(required_rank(np.float64(alpha), ranked), 1)
    misses = np.bincount(member, ~covered, len(k))
    return stats.betabinom.sf(misses - 1, np.bincount(member, minlength=len(k)), k, np.maximum(ranked + 1 - k, 1))


def _of_bins(short: list[str]) -> str:
    if not short:
        return "No bin covers less than the guarantee allows, given the chance in both the ranked rows and these."
    return (
        f"FLAG: coverage is lower than the guarantee and chance allow, in: {'; '.join(short)}. These rows may not come "
        "from the distribution that was fitted, or may not be independent."
    )


def _of_misses(p_value: float, is_uneven: bool) -> str:
    if is_uneven:
        return (
            "FLAG: a classifier can predict the misses, and some rows are missed much more often than alpha. The "
            "guarantee allows that, and with few values of y it may be unavoidable. The table may show which "
            "rows. Name as groups those that must be covered."
        )
    if p_value <= _BY_CHANCE:
        return "A classifier can predict the misses beyond chance, but few rows are covered much too rarely."
    return "A classifier cannot predict the misses beyond chance."


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, _WIDTH) for line in text.splitlines())
