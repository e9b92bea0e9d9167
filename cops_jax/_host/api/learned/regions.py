"""Prediction regions for several outputs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import inputs, padded_size, pytree, resized, static
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.learned.several import LevelSets, Mixtures, boxes, holds, volumes
from cops_jax._host.api.notices import awaited
from cops_jax._host.devices import host_device, host_float64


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

    density: Mixtures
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
            points = _spread(inputs.as_floats(points, self.level.dtype), (*shape, outputs))
        if self.level.size == 1 and points.size:
            return self._run(holds, points.reshape(1, -1, outputs)).reshape(shape)
        regions = self if shape == self.level.shape else self._spread_to(shape)
        return regions._run(holds, points.reshape(-1, 1, outputs)).reshape(shape)

    @property
    def box(self) -> Array:
        """[q, d, 2] The low and the high end of each output, which no member lies beyond.

        It can be wider than the region, which may even be empty where the box is not. An empty box is (+inf, -inf).
        """
        return self._run(boxes).reshape(*self.level.shape, self.bounds.shape[-1], 2)

    def volume(self, key: Array, draws: int = 2048) -> tuple[Array, Array]:
        """[q] An unbiased estimate of each region's volume from so many random points, and [q] its standard error."""
        inputs.check_key(key)
        estimate = functools.partial(volumes, draws=max(inputs.as_count("draws", draws), 2))
        found = self._run(estimate, shared=(key,))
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
        return jax.tree.map(lambda leaf: leaf.reshape(self.level.size, *leaf.shape[self.level.ndim :]), self)

    def _spread_to(self, shape: tuple[int, ...]) -> "Regions":
        return jax.tree.map(lambda leaf: _spread(leaf, shape + leaf.shape[self.level.ndim :]), self)

    def _run(self, program: Callable[..., Any], *columns: Any, shared: tuple[Any, ...] = ()) -> Any:
        """`program(level sets, *columns, *shared)` on the regions in one list. NumPy's are computed in float64."""
        flat = self._flat()
        rows = LevelSets(flat.density, flat.level, flat.bounds), *columns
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
            return jax.device_get(_in_plain_call(program, rows, jax.device_put(shared, host_device())))


def regions_of(density: Mixtures, level: AnyArray, bounds: AnyArray) -> Regions:
    """With the levels [q] or [alphas, q], and one pair of bounds for all."""
    # NumPy's arrays are copied, since their owner may write to them later.
    density = jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else jax.device_put(leaf.copy()), density)
    for_each_alpha = jax.tree.map(lambda leaf: _spread(leaf, level.shape[:-1] + leaf.shape), density)
    return Regions(for_each_alpha, level, _spread(bounds, level.shape + bounds.shape), None, level.dtype == np.float64)


def _spread(array: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    if array.shape == shape:
        return array
    return (jnp if isinstance(array, Array) else np).broadcast_to(array, shape)


def _in_plain_call(program: Callable[..., Any], rows: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
    """Padded to one of a few sizes. A row can cost much, so a few get less padding than elsewhere."""
    n_rows = len(rows[0].level)
    size = padded_size(n_rows) if n_rows > 64 else 2 ** math.ceil(math.log2(max(n_rows, 1)))
    return resized(awaited(f"measuring {n_rows:,} region(s)", lambda: program(*resized(rows, size), *shared)), n_rows)
