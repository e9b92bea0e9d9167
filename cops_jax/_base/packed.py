"""Several arrays in one, since each gather or scatter is a kernel to compile and a step for a GPU."""

from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base.pytrees import pytree, static
from cops_jax._base.tiles import take

T = TypeVar("T")


@pytree
class Packed(Generic[T]):
    """A pytree of vectors of one length, which hold whole numbers, flags, or floats of one precision."""

    words: Array  # [vectors, length]: integers as wide as the widest, grouped by dtype. A float is there by its bits.
    structure: Any = static()
    dtypes: tuple[np.dtype, ...] = static()

    @classmethod
    def of(cls, tree: T) -> "Packed[T]":
        vectors, structure = jax.tree.flatten(tree)
        dtypes = tuple(vector.dtype for vector in vectors)
        word = np.dtype(f"int{8 * max(dtype.itemsize for dtype in dtypes)}")
        groups = [[vector for vector in vectors if vector.dtype == dtype] for dtype in dict.fromkeys(dtypes)]
        return cls(lax.concatenate([_cast(jnp.stack(group), word) for group in groups], 0), structure, dtypes)

    def take(self, index: Array) -> T:
        """`take` from each vector."""
        words = take_columns(self.words, index)
        return self._as_tree(words, axis=0)

    def windows(self, start: Array, length: int) -> T:
        """Take `length` entries from each start, along a new last axis.

        A window that would overhang is moved inward.
        """
        axes = lax.GatherDimensionNumbers((start.ndim, start.ndim + 1), collapsed_slice_dims=(), start_index_map=(1,))
        words = lax.gather(self.words, start[..., None], axes, (len(self.dtypes), length), mode="clip")
        return self._as_tree(words, axis=start.ndim)

    def merged(self, place: Array, length: int) -> "Packed[T]":
        """The sum of the entries that go to each place. Of its floats, all but one must be zero."""
        empty = jnp.zeros((len(self.dtypes), length), self.words.dtype)
        words = empty.at[:, place].add(self.words, mode="drop", wrap_negative_indices=False)
        return Packed(words, self.structure, self.dtypes)

    def _as_tree(self, words: Array, axis: int) -> T:
        stored = sorted(range(len(self.dtypes)), key=lambda j: self.dtypes.index(self.dtypes[j]))
        vectors = [
            _cast(lax.index_in_dim(words, stored.index(j), axis, keepdims=False), dtype)
            for j, dtype in enumerate(self.dtypes)
        ]
        return jax.tree.unflatten(self.structure, vectors)


def take_columns(table: Array, index: Array) -> Array:
    """`table[:, index]`. Each row's entries come out side by side, so that a CPU can read several at once."""
    n_rows, length = table.shape
    starts = np.arange(0, n_rows * length, length, dtype=index.dtype).reshape(-1, *[1] * index.ndim)
    return take(table.ravel(), starts + jnp.minimum(index, length - 1)[None])


def _cast(values: Array, dtype: np.dtype) -> Array:
    by_bits = "f" in (values.dtype.kind, dtype.kind)
    return lax.bitcast_convert_type(values, dtype) if by_bits else lax.convert_element_type(values, dtype)
