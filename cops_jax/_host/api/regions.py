"""Prediction regions for several outputs."""

import functools
import math
import operator
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    check_not_forked,
    in_place,
    inputs,
    padded_size,
    pytree,
    resized,
    spread,
    static,
    to_device,
)
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.learned import LevelSets, boxes, holds, log_volumes
from cops_jax._host.api.notices import awaited
from cops_jax._host.devices import host_device, host_float64

if TYPE_CHECKING:
    from cops_jax._host.api.mixtures import Mixtures

_ROWS_AT_ONCE = 4096


@pytree
class Regions:
    """One prediction region for each query: the y within the bounds at which its mixture has log f(y) >= level.

    A region can have holes and islands. A vector of alphas adds a leading axis to everything. Results are JAX arrays,
    or float64 NumPy arrays when the regions come from the estimator. Regions have `len`, and take an index as sets do.

    Attributes:
        density: the `Mixtures`.
        level: [q] the log density at the boundary; -inf for the whole space.
        bounds: [q, 2, d] the low and the high ends that y cannot leave.
        names: those of the outputs, if the estimator was fitted on a frame.
    """

    density: "Mixtures"
    level: Array
    bounds: Array
    names: tuple[str, ...] | None = static(default=None)
    _float64: bool = static(default=False)

    def contains(self, y: ArrayLike) -> Array:
        """[q] Whether each region holds its own row of y [q, d], or one point [d].

        Shapes broadcast, so `regions[0].contains(points)` tests many points against one region.
        """
        points = inputs.as_array("y", inputs.match_outputs(y, self.names), in_place=True)
        outputs = self.bounds.shape[-1]
        try:
            shape = np.broadcast_shapes(self.level.shape, points.shape[:-1])
        except ValueError:
            shape = None
        if shape is None or points.shape[-1:] != (outputs,):
            raise ValueError(
                f"y has shape {points.shape}, but the regions have shape {self.level.shape} and {outputs} outputs. "
                f"Give one row of {outputs} for each."
            )
        with np.errstate(over="ignore"):
            points = spread(inputs.as_floats(points, self.level.dtype), (*shape, outputs))
        # The axes along which the regions differ go first. So each gets a list of points, and no mixture is copied.
        own_shape = (1,) * (len(shape) - self.level.ndim) + self.level.shape
        order = sorted(range(len(shape)), key=lambda axis: own_shape[axis] == 1)
        each = math.prod(size for size, own in zip(shape, own_shape, strict=True) if own == 1)
        by_region = points.transpose(*order, len(shape)).reshape(self.level.size, each, outputs)
        found = self._run(holds, by_region) if each else spread(self.level.reshape(-1, 1) > 0, by_region.shape[:2])
        return found.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist())

    @property
    def box(self) -> Array:
        """[q, d, 2] The low and the high end of each output, which no member lies beyond.

        It can be wider than the region, which may even be empty where the box is not. An empty box is (+inf, -inf).
        """
        return self._run(boxes).reshape(*self.level.shape, self.bounds.shape[-1], 2)

    def volume(self, key: Array, draws: int = 2048) -> tuple[Array, Array]:
        """[q] An unbiased estimate of each region's volume from so many random points, and [q] its standard error.

        A volume beyond the range of floats comes out as inf or 0, of which a plain call warns. See `log_volume`.
        """
        logs = self._log_volumes(key, draws)
        if not inputs.is_traced(logs):
            _warn_if_out_of_range(jax.device_get(logs[0]))
        return in_place(_exponentials, *logs)

    def log_volume(self, key: Array, draws: int = 2048) -> tuple[Array, Array]:
        """[q] The natural logarithm of what `volume` estimates, which never overflows, and [q] its standard error."""
        return in_place(_with_relative_error, *self._log_volumes(key, draws))

    def _log_volumes(self, key: Array, draws: int) -> tuple[Array, Array]:
        inputs.check_key(key)
        estimate = functools.partial(log_volumes, draws=max(inputs.as_count("draws", draws), 2))
        found = self._run(estimate, np.arange(self.level.size, dtype=np.uint32), shared=(key,))
        return found[0].reshape(self.level.shape), found[1].reshape(self.level.shape)

    def __getitem__(self, index: Any) -> "Regions":
        """Select along the leading axes: `regions[0]` is the first alpha, or else the first query."""
        if isinstance(index, int):
            range(len(self))[index]  # JAX clamps an index that is out of range; this raises.
        index = np.asarray(index) if isinstance(index, list) else index
        places: Any = np.arange(self.level.size).reshape(self.level.shape)
        places = (jnp.asarray(places) if inputs.is_traced(index) else places)[index]
        return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if inputs.is_traced(index) else leaf)[places], self._flat())

    def __len__(self) -> int:
        return len(self.level)

    def __repr__(self) -> str:
        if not hasattr(self.level, "shape"):
            return f"Regions(level={self.level!r})"
        outputs = self.bounds.shape[-1] if self.names is None else list(self.names)
        return f"Regions(shape={self.level.shape}, outputs={outputs}, components={self.density.weights.shape[-1]})"

    def _flat(self) -> "Regions":
        if isinstance(self.level, Array):
            check_not_forked()
        return jax.tree.map(lambda leaf: leaf.reshape(self.level.size, *leaf.shape[self.level.ndim :]), self)

    def _run(self, program: Callable[..., Any], *columns: Any, shared: tuple[Any, ...] = ()) -> Any:
        """`program(level sets, *columns, *shared)` on the regions in one list. NumPy's are computed in float64."""
        flat = self._flat()
        # Components of weight 0 would change a box or the draws of a volume, but not who is a member.
        density = flat.density._in_few_sizes() if program is holds else flat.density._arrays()
        rows = LevelSets(density, flat.level, flat.bounds), *columns
        on_host = not (inputs.is_traced(rows, shared) or isinstance(self.level, Array))
        if self._float64 and not on_host and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            raise ValueError(
                "These regions are in float64, which is off here, and rounding them could lose members. Ask them "
                f"outside jit and vmap, or first {inputs.X64_CURE}."
            )
        if inputs.is_traced(rows, shared):
            return program(*rows, *shared)
        if not on_host:
            return _in_plain_call(program, rows, shared)
        with host_float64():
            return _in_blocks(program, rows, jax.device_put(shared, host_device()))


def regions_of(density: "Mixtures", level: AnyArray, bounds: AnyArray) -> Regions:
    """Make regions from levels [q] or [alphas, q], and one pair of bounds for all."""
    density, bounds = jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else to_device(leaf), (density, bounds))
    for_each_alpha = jax.tree.map(lambda leaf: spread(leaf, level.shape[:-1] + leaf.shape), density)
    return Regions(for_each_alpha, level, spread(bounds, level.shape + bounds.shape), None, level.dtype == np.float64)


def _exponentials(xp: ModuleType, log_volume: AnyArray, log_error: AnyArray) -> tuple[AnyArray, AnyArray]:
    return xp.asarray(xp.exp(log_volume)), xp.asarray(xp.exp(log_error))


def _with_relative_error(xp: ModuleType, log_volume: AnyArray, log_error: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The standard error of a logarithm is that of the number, over the number."""
    return log_volume, xp.where(log_error == -xp.inf, 0, xp.exp(log_error - log_volume))


def _warn_if_out_of_range(log_volume: np.ndarray) -> None:
    limits = np.finfo(log_volume.dtype)
    finite = log_volume[np.isfinite(log_volume)]
    beyond = finite[(finite < np.log(limits.tiny)) | (finite > np.log(limits.max))]
    if len(beyond):
        warnings.warn(
            f"{len(beyond):,} volume(s) are beyond the range of {limits.dtype}, and come out as inf or 0. The first is "
            f"about 1e{beyond[0] / math.log(10):.0f}. Use log_volume, or rescale the outputs.",
            stacklevel=3,
        )


def _in_blocks(program: Callable[..., Any], rows: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
    """Run a program on NumPy's arrays, a block of rows at a time. JAX's copy of all rows could take gigabytes."""
    found = []
    for start in range(0, max(len(rows[0].level), 1), _ROWS_AT_ONCE):
        block = jax.tree.map(operator.itemgetter(slice(start, start + _ROWS_AT_ONCE)), rows)
        found.append(jax.device_get(_in_plain_call(program, block, shared)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def _in_plain_call(program: Callable[..., Any], rows: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
    """Run a program on rows padded to one of a few sizes.

    A row can cost much, so a few get less padding than elsewhere.
    """
    n_rows = len(rows[0].level)
    size = padded_size(n_rows) if n_rows > 64 else 2 ** math.ceil(math.log2(max(n_rows, 1)))
    return resized(awaited(f"measuring {n_rows:,} region(s)", lambda: program(*resized(rows, size), *shared)), n_rows)
