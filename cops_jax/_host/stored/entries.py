"""What the files of all kinds of band hold alike: a versioned manifest, bins and bounds."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from cops_jax._base import inputs, to_device
from cops_jax._core.bands import Boxes, Labels, Partition, Scale, Trend, Whole
from cops_jax._core.bands.trend import count_terms
from cops_jax._host.files import Archive, DamagedArchiveError, PathLike

MODEL_FORMAT = "cops_jax.model"  # It stands here so that a reader can tell such a file without the extra.
JOB_FORMAT = "cops_jax.backtest_state"  # And this, without polars.


def require(holds: object, fault: str) -> None:
    if not holds:
        raise DamagedArchiveError(fault)


def check_version(path: PathLike, manifest: Mapping[str, Any], form: str, newest: int) -> None:
    version: Any = manifest.get("version")
    require(manifest.get("format") == form and type(version) is int and version >= 1, "it has another format")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this cops_jax reads "
            f"({newest}). Upgrade cops_jax."
        )


def check_entries(manifest: Mapping[str, Any], kinds: Mapping[str, Any]) -> None:
    for name, kind in kinds.items():
        require(name in manifest and isinstance(manifest[name], kind), f"{name} is missing or has the wrong type")


def describe_partition(partition: Partition) -> tuple[dict[str, Any], dict[str, Any]]:
    """A partition's entry in the manifest, and its arrays."""
    if not isinstance(partition, Boxes):
        return {"kind": "labels" if isinstance(partition, Labels) else "whole"}, {}
    described = {"kind": "boxes", "dimensions": len(partition.edges), "columns": partition.columns}
    return described, {f"edges{j}": edges for j, edges in enumerate(partition.edges)}


def read_partition(archive: Archive, n_bins: int) -> Partition:
    described = archive.manifest["partition"]
    kind = described.get("kind")
    dimensions = described.get("dimensions")
    if kind in ("labels", "whole"):
        return Labels(n_bins) if kind == "labels" else Whole()
    require(kind == "boxes" and type(dimensions) is int and dimensions >= 1, "its partition is of no known kind")
    tables: list[Any] = []
    boxes = 1
    for j in range(dimensions):
        tables.append(edges := read_floats(archive, f"edges{j}"))
        require(edges.ndim and edges.shape[:-1] in ((), (boxes,)), f"edges{j} has the shape {edges.shape}")
        boxes *= edges.shape[-1] + 1
    return Boxes(tuple(tables), read_names(described.get("columns")))


def read_names(columns: Any) -> tuple[str, ...] | None:
    if columns is None:
        return None
    require(isinstance(columns, list) and all(isinstance(name, str) for name in columns), "columns are not names")
    return tuple(columns)


def read_codes(entries: Any, partition: Partition) -> inputs.Codes:
    try:
        codes = inputs.read_codes(entries)
    except ValueError as error:
        raise DamagedArchiveError(str(error)) from None
    counts = [len(set(code.labels)) for code in codes or () if isinstance(code, inputs.Names)]
    require(
        counts == ([partition.n_bins] if codes and isinstance(partition, Labels) else []), "its labels suit no bins"
    )
    return codes


def trend_arrays(trend: Trend) -> dict[str, inputs.AnyArray]:
    """A trend's arrays, by their stored names."""
    arrays = {"middle": trend.middle, "unit": trend.unit, "knots": trend.knots, "coefficients": trend.coefficients}
    if trend.scale is None:
        return arrays
    of_scale = trend_arrays(trend.scale.logarithm) | {"limits": trend.scale.limits}
    return arrays | {f"scale.{name}": array for name, array in of_scale.items()}


def trend_from(arrays: Mapping[str, inputs.AnyArray]) -> Trend:
    of_scale = {name.removeprefix("scale."): array for name, array in arrays.items() if name.startswith("scale.")}
    scale = Scale(trend_from(of_scale), of_scale["limits"]) if of_scale else None
    return Trend(arrays["middle"], arrays["unit"], arrays["knots"], arrays["coefficients"], scale)


def describe_trend(trend: Trend) -> dict[str, Any]:
    """A trend's entry in a manifest. JSON keeps its few numbers exactly."""
    return {name: array.tolist() for name, array in jax.device_get(trend_arrays(trend)).items()}


def read_trend(entry: Any, columns: int) -> Trend:
    try:
        arrays = {name: np.array(values, np.float64) for name, values in dict(entry).items()}
        trend = trend_from(arrays)
    except (KeyError, TypeError, ValueError):
        raise DamagedArchiveError("its trend has other entries than it should") from None
    require(arrays.keys() == trend_arrays(trend).keys(), "its trend has other entries than it should")
    require(all(np.isfinite(array).all() for array in arrays.values()), "its trend is not finite")
    _check_trend(trend, columns)
    if trend.scale is not None:
        _check_trend(trend.scale.logarithm, columns)
        require(
            trend.scale.limits.shape == (2,) and (abs(trend.scale.limits) < 80).all(), "its trend has no sound scale"
        )
    return trend


def _check_trend(trend: Trend, columns: int) -> None:
    require(trend.knots.ndim == 2 and len(trend.knots) == columns, "its trend has the wrong number of columns")
    require(trend.middle.shape == trend.unit.shape == (columns,), "its trend has the wrong number of columns")
    terms = count_terms(*trend.knots.shape)
    require(trend.coefficients.shape == (terms,), f"its trend does not have {terms} coefficients")
    require((trend.unit > 0).all(), "its trend is not finite")


def read_floats(archive: Archive, name: str) -> np.ndarray:
    array = archive[name]
    require(array.dtype in (np.float32, np.float64), f"{name} is {array.dtype}, not float32 or float64")
    return array


def check_columns(partition: Partition, *others: Any) -> None:
    """The partition, and these other lists with an entry for each column of x, must agree on how many there are."""
    per_column = [*others, partition._codes]
    if isinstance(partition, Boxes):
        per_column += [partition.edges, partition.columns]
    widths = {len(entries) for entries in per_column if entries is not None}
    require(len(widths | ({1} if isinstance(partition, Labels) else set())) <= 1, "its numbers of columns disagree")


def check_order(partition: Partition, bounds: np.ndarray) -> None:
    require((bounds[0] < bounds[1]).all(), f"the bounds {bounds.tolist()} are not in ascending order")
    for edges in partition.edges if isinstance(partition, Boxes) else ():
        ascending = not np.isnan(edges).any() and (edges[..., :-1] <= edges[..., 1:]).all()
        require(ascending, "the edges of the bins are not in ascending order")


def check_bins(bins: inputs.AnyArray, n_bins: int) -> None:
    require(bins.dtype == np.int32, f"its bins are {bins.dtype}, not int32")
    require(((bins >= 0) & (bins <= n_bins)).all(), "a row lies in a bin that does not exist")


def check_weights(weight: inputs.AnyArray, shape: tuple[int, ...]) -> None:
    if weight is not None:
        require(weight.shape == shape, "there is not one weight for each y")
        require((np.isfinite(weight) & (weight >= 0)).all(), "a weight is negative or not finite")


def on_device(path: PathLike, parts: Any) -> Any:
    """A pytree of the file's arrays, unless JAX would round them."""
    if any(jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype for array in jax.tree.leaves(parts)):
        raise ValueError(f"{path} holds a float64 band, and float64 is off here. First {inputs.X64_CURE}.")
    return to_device(parts)
