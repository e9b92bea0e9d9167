"""A density for each row, as a broken line."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import FieldsAsLeaves, detached, indexed, inputs


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Curves(FieldsAsLeaves):
    """A density of y for each of q rows: straight between its nodes, and 0 outside them.

    It need not be normalised. A node may repeat, which makes a step, as in a histogram; at the step the higher value
    holds. Curves have `len` and take an index of rows.

    Attributes:
        nodes: [G] for all rows, or [q, G]. Values of y, in ascending order.
        values: [q, G] the density at the nodes: finite, at least 0, and somewhere positive.

    >>> len(Curves([0, 1, 2], [[0, 1, 0], [1, 1, 0]]))
    2
    """

    nodes: Array
    values: Array

    def __post_init__(self) -> None:
        vars(self).update(vars(detached(self._checked())))

    def _checked(self) -> "Curves":
        """As arrays of the right shapes, with an axis of rows."""
        nodes = inputs.as_array("nodes", self.nodes, in_place=True)
        values = inputs.as_array("values", self.values, in_place=True)
        if values.ndim not in (1, 2) or values.shape[-1] < 2 or nodes.shape not in (values.shape, values.shape[-1:]):
            raise ValueError(
                f"nodes has shape {nodes.shape} and values {values.shape}. For q rows and G nodes, at least 2, give "
                "values the shape (q, G), and nodes (G,) or (q, G)."
            )
        if values.ndim == 1:  # one row, as under a `vmap` over rows
            values = values[None]
        return trusted_curves(nodes, values)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Curves":
        if isinstance(rows, int):
            range(len(self))[rows]  # JAX clamps an index that is out of range; this raises.
        rows = np.asarray(rows) if isinstance(rows, list) else rows
        nodes = self.nodes if self.nodes.ndim == 1 else indexed(self.nodes, rows)
        return trusted_curves(nodes, indexed(self.values, rows))._checked()


def trusted_curves(nodes: Any, values: Any) -> Curves:
    """Curves from arrays whose shapes need no check."""
    return Curves.tree_unflatten(None, (nodes, values))


class Faults(NamedTuple):
    """What is wrong with each curve."""

    nodes: Any  # out of order, or not finite
    not_finite: Any
    negative: Any
    no_area: Any


def faults(xp: Any, nodes: Any, values: Any) -> Faults:
    """For curves along the last axis. `xp` is NumPy or `jax.numpy`."""
    widths = xp.diff(nodes)
    in_order = (widths >= 0).all(axis=-1) & xp.isfinite(nodes[..., -1] - nodes[..., 0])
    # A device reads anything under the smallest normal float as 0.
    tiny = jnp.finfo(values.dtype).tiny
    raised = xp.maximum(values[..., :-1], values[..., 1:]) >= tiny
    return Faults(
        nodes=xp.broadcast_to(~in_order, values.shape[:-1]),
        not_finite=~xp.isfinite(values).all(axis=-1),
        negative=(values < 0).any(axis=-1),
        no_area=~(raised & xp.broadcast_to(widths >= tiny, raised.shape)).any(axis=-1),
    )
