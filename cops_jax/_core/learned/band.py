"""The fitted band of a learned density: the ranks of its scores, and the bounds of y."""

from jax import Array

from cops_jax._base import pytree, static
from cops_jax._core.scores import Ranks


@pytree
class LearnedBand(Ranks):
    """The ranks of a learned density, for any alpha. Make one with `learned.fit` or `load`.

    Attributes:
        partition: the bins within which coverage holds.
        counts: [n_bins] the rows ranked in each bin.
        bounds: [2] the range that sets are cut to; for d outputs, [2, d].
        invalid: whether bad input arrived under tracing, where nothing can raise. All sets are
            then the whole line and all p-values 1.
        columns: the names of x's columns, if it was a frame.
    """

    bounds: Array
    _slack: float = static(default=0.0)  # Curves' scores tie within this much more, as a share of themselves.

    @classmethod
    def _of(cls, ranks: Ranks, bounds: Array) -> "LearnedBand":
        return cls(**vars(ranks), bounds=bounds)

    @property
    def _outputs(self) -> int | None:
        """How many columns y has. None is a vector."""
        return None if self.bounds.ndim == self.counts.ndim else self.bounds.shape[-1]

    def _details(self) -> str:
        return "" if self._outputs is None else f", outputs={self._outputs}"

    def __repr__(self) -> str:
        return Ranks.__repr__(self)
