"""Coverage and size, from sets and the truth."""

import dataclasses
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from cops_jax._base import inputs, namespace_of
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.regions import Regions
from cops_jax._host.columns import TableColumn, even_edges, is_declared_in_order, read_columns
from cops_jax.pickles import register_record


@dataclasses.dataclass(frozen=True)
class Coverage:
    """The share of rows covered in each group, with Clopper-Pearson intervals.

    The intervals are for the coverage of this one band. Its own coverage varies from sample to
    sample around the guarantee, by about sqrt(alpha (1 - alpha) / m) in a bin of m ranked rows.
    """

    groups: np.ndarray
    rows: np.ndarray
    coverage: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __repr__(self) -> str:
        width = max(5, *(len(str(group)) for group in self.groups))
        lines = [
            f"{group!s:{width}} {rows:8d}  {share:8.3f}  [{low:.3f}, {high:.3f}]"
            for group, rows, share, low, high in zip(*dataclasses.astuple(self), strict=True)
        ]
        return "\n".join([f"{'group':{width}}     rows  coverage  interval", *lines])


class Summary(NamedTuple):
    """Sets in a few numbers. Lengths are infinite if any set is unbounded."""

    coverage: float
    mean_length: float
    median_length: float
    mean_hull_length: float
    mean_pieces: float
    share_unbounded: float
    share_empty: float
    share_merged: float


class RegionSummary(NamedTuple):
    """Regions in a few numbers. A size is the d-th root of a volume, and is infinite for an unbounded region."""

    coverage: float
    mean_size: float
    median_size: float
    mean_box_size: float
    share_unbounded: float
    share_empty: float


class Uniformity(NamedTuple):
    """A Kolmogorov-Smirnov test against the uniform distribution."""

    distance: float
    p_value: float


register_record("cops_jax.diagnostics.Coverage", Coverage, "groups rows coverage lower upper")
register_record(
    "cops_jax.diagnostics.RegionSummary",
    RegionSummary,
    "coverage mean_size median_size mean_box_size share_unbounded share_empty",
)
register_record(
    "cops_jax.diagnostics.Summary",
    Summary,
    "coverage mean_length median_length mean_hull_length mean_pieces share_unbounded share_empty share_merged",
)
register_record("cops_jax.diagnostics.Uniformity", Uniformity, "distance p_value")


def _held(sets: Sets | Regions, y: ArrayLike) -> tuple[AnyArray, AnyArray]:
    """Whether each set holds its y, and those y. Sets [q, ...] of several entries take y of that shape."""
    if not hasattr(sets, "contains"):
        raise TypeError(
            f"Expected Sets or Regions; got {type(sets).__name__}. Make intervals into sets by Sets.between."
        )
    if isinstance(sets, Regions):
        values = inputs.as_matrix("y", y)
        shape = sets.level.shape
    else:
        shape = sets.merged.shape
        values = inputs.as_array("y", y)
        values = values if values.shape == shape and shape else inputs.as_vector("y", values)
    if shape != values.shape[: 1 if isinstance(sets, Regions) else None] or not len(values):
        raise ValueError(
            f"The sets have shape {shape} and y has shape {values.shape}. "
            "Give one y for each set, at least one, and pick one alpha with sets[i]."
        )
    inputs.check_finite("y", values)
    return sets.contains(y if isinstance(sets, Regions) else values), values  # Regions read a frame by its names.


def covered_rows(sets: Sets | Regions, y: ArrayLike) -> np.ndarray:
    """[q] in NumPy."""
    covered, _ = _held(sets, y)
    if inputs.is_traced(covered):
        raise ValueError("Of the diagnostics, only coverage and summary can be traced. Call this one outside jit.")
    if covered.ndim > 1:
        raise ValueError(f"The sets have shape {covered.shape}. Pick one entry of each row, as with sets[:, 0].")
    return np.asarray(covered)


def _floats(values: AnyArray) -> AnyArray:
    """Concrete values in NumPy's float64, and traced ones as JAX's floats."""
    if inputs.is_traced(values):
        return values.astype(inputs.float_dtype(values))
    return np.asarray(values, np.float64)


def _number(value: AnyArray) -> AnyArray:
    return value if inputs.is_traced(value) else float(value)


def _mean(values: AnyArray) -> AnyArray:
    return _number(_floats(values).mean())


def _median(values: AnyArray) -> AnyArray:
    """The mean of the middle values. Unlike JAX's own, it stays finite beside an infinite neighbour."""
    ordered = namespace_of(values).sort(values.ravel())
    return _mean(ordered[(len(ordered) - 1) // 2 : len(ordered) // 2 + 1])


def sizes_of(sets: Sets | Regions) -> AnyArray:
    """Each set's length, or the d-th root of each region's volume, estimated with a fixed key."""
    if isinstance(sets, Sets):
        return _floats(sets.length)
    log_volume = _floats(sets.log_volume(jax.random.key(0))[0])
    return namespace_of(log_volume).exp(log_volume / sets.bounds.shape[-1])


def tabulate(covered: np.ndarray, groups: np.ndarray, member: np.ndarray, confidence: float) -> Coverage:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie strictly between 0 and 1; got {confidence}.")
    rows = np.bincount(member)
    hits = np.bincount(member, covered)
    tail = (1 - confidence) / 2
    lower = np.where(hits > 0, stats.beta.ppf(tail, np.maximum(hits, 1), rows - hits + 1), 0)
    upper = np.where(hits < rows, stats.beta.ppf(1 - tail, hits + 1, np.maximum(rows - hits, 1)), 1)
    return Coverage(groups, rows, hits / rows, lower, upper)


def coverage(sets: Sets | Regions, y: ArrayLike) -> float:
    """The share of sets that hold their y."""
    covered, values = _held(sets, y)
    share = _mean(covered)
    if inputs.is_traced(values):
        share = jnp.where(jnp.isfinite(values).all(), share, jnp.nan)
    return share


def coverage_by(
    sets: Sets | Regions, y: ArrayLike, groups: ArrayLike | None = None, *, confidence: float = 0.95
) -> Coverage:
    """Coverage for each label in `groups`, such as `band.partition.assign(x)`; by default, overall.

    With several columns, each combination is a group. Ordered categories keep their order.
    """
    covered = covered_rows(sets, y)
    groups = np.full(len(covered), "all") if groups is None else groups
    shape = np.shape(groups)
    if shape[:1] != covered.shape or len(shape) > 2 or 0 in shape:
        raise ValueError(f"groups has shape {shape}. Give one label for each of the {len(covered)} sets.")
    names, members = zip(*map(_labelled, inputs.split_columns(groups) if len(shape) > 1 else [groups]), strict=True)
    if len(names) == 1:
        return tabulate(covered, names[0], members[0], confidence)
    found, member = np.unique(np.column_stack(members), axis=0, return_inverse=True)
    joined = [", ".join(str(own[place]) for own, place in zip(names, places, strict=True)) for places in found]
    return tabulate(covered, np.array(joined), member.ravel(), confidence)


def _labelled(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in their order, and each row's place among them."""
    labels = np.asarray(column)
    if labels.dtype == object:
        labels = np.array([inputs.MISSING_LABEL if inputs.is_missing(label) else str(label) for label in labels])
    names, first, member = np.unique(labels, return_index=True, return_inverse=True)
    if not is_declared_in_order(column):
        return names, member
    order = np.argsort(TableColumn.read(None, column).values[first])
    return names[order], np.argsort(order)[member]


def coverage_by_size(sets: Sets | Regions, y: ArrayLike, bins: int = 5, *, confidence: float = 0.95) -> Coverage:
    """Coverage among sets of like length, or regions of like volume, in up to `bins` groups of about equal count."""
    covered = covered_rows(sets, y)
    length = sizes_of(sets)
    edges = even_edges(np.sort(length), inputs.as_count("bins", bins))
    _, member = np.unique(np.searchsorted(edges, length, side="right"), return_inverse=True)
    names = [f"{length[member == g].min():.4g} to {length[member == g].max():.4g}" for g in range(member.max() + 1)]
    return tabulate(covered, np.array(names), member, confidence)


@overload
def summary(sets: Sets, y: ArrayLike) -> Summary: ...
@overload
def summary(sets: Regions, y: ArrayLike) -> RegionSummary: ...
def summary(sets: Sets | Regions, y: ArrayLike) -> Summary | RegionSummary:
    """Coverage, length and number of pieces; for regions, coverage and size."""
    share = coverage(sets, y)
    if isinstance(sets, Regions):
        return _region_summary(sets, share)
    length = sizes_of(sets)
    pieces = sets.count
    hull = _floats(sets.hull)
    means = (hull[..., 1] - hull[..., 0]).clip(0), pieces, length == np.inf, pieces == 0, sets.merged
    return Summary(share, _mean(length), _median(length), *map(_mean, means))


def _region_summary(regions: Regions, share: float) -> RegionSummary:
    size = sizes_of(regions)
    box = _floats(regions.box)
    sides = (box[..., 1] - box[..., 0]).clip(0)
    means = (sides ** (1 / sides.shape[1])).prod(axis=1), size == np.inf, size == 0
    return RegionSummary(share, _mean(size), _median(size), *map(_mean, means))


def worst_slab_coverage(
    sets: Sets | Regions, x: ArrayLike, y: ArrayLike, *, share: float = 0.1, directions: int = 200, seed: int = 0
) -> float:
    """Coverage in the worst slab {a <= v . x <= b} that holds at least `share` of the rows.

    The slab is found on a random half of the rows, among the axes and random directions, and is
    measured on the other half. Measured on the same rows it would look bad by chance alone.
    x may be any table, with labels, dates and gaps.
    """
    covered = covered_rows(sets, y)
    x, _, _ = inputs.as_sample(_as_points(x, len(covered)), covered)
    if not 0 < share <= 1 or share * len(x) < 10:
        raise ValueError(f"share must be in (0, 1] and cover at least 10 of the {len(x)} rows; got {share}.")
    rng = np.random.default_rng(seed)
    deviation = x.std(axis=0, dtype=np.float64)
    x = (x - x.mean(axis=0, dtype=np.float64)) / np.where(deviation > 0, deviation, 1)
    search, check = np.array_split(rng.permutation(len(x)), 2)
    random = rng.normal(size=(inputs.as_count("directions", directions) * (x.shape[1] > 1), x.shape[1]))
    slabs = [(*_worst_run(x[search] @ v, covered[search], share), v) for v in np.vstack([np.eye(x.shape[1]), random])]
    _, low, high, direction = min(slabs, key=lambda slab: slab[0])
    inside = (x[check] @ direction >= low) & (x[check] @ direction < high)
    return float(covered[check][inside].mean()) if inside.any() else float("nan")


def _as_points(x: Any, rows: int) -> np.ndarray:
    columns = read_columns(x)
    if not columns:
        raise ValueError("x must be a dense table of shape (n,) or (n, d). Give some of its columns as one.")
    if len(columns[0].values) != rows:
        raise ValueError(f"x has {len(columns[0].values):,} rows but y has {rows:,}. Give one x for each y.")
    return np.hstack([column.features() for column in columns])


def _worst_run(position: np.ndarray, covered: np.ndarray, share: float) -> tuple[float, float, float]:
    """The lowest coverage between two percentiles of `position`, and those two."""
    order = np.argsort(position)
    position = position[order]
    hits = np.append(0, np.cumsum(covered[order]))
    edges = np.concatenate([[-np.inf], position[np.arange(1, 100) * len(order) // 100], [np.inf]])
    before = np.searchsorted(position, edges)
    rows = before - before[:, None]
    rates = np.where(rows >= share * len(order), (hits[before] - hits[before][:, None]) / np.maximum(rows, 1), np.inf)
    first, last = np.unravel_index(rates.argmin(), rates.shape)
    return rates[first, last], edges[first], edges[last]


def uniformity(p_values: ArrayLike) -> Uniformity:
    """Test smoothed p-values (`p_values` with a key) for uniformity.

    The test assumes independent values, such as one per replication. Values from a single band
    share its sampling error, and fail the test once they far outnumber its rows.
    """
    values = inputs.as_array("p_values", p_values).ravel()
    if not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise ValueError("p_values must hold at least one number, and all must lie in [0, 1].")
    result = stats.kstest(values.astype(np.float64), "uniform")
    return Uniformity(float(result.statistic), float(result.pvalue))
