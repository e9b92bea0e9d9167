"""The result of tuning."""

from jax import Array

from cops_jax._base import pytree, static
from cops_jax._core.bands import Band


@pytree
class Tuned:
    """The result of `tune`.

    Attributes:
        band: the band, ranked on the half that took no part in the choice. Its partition is padded
            with bins that no x falls into, up to the size of the largest candidate.
        bins: the chosen entry of `candidates`.
        candidates: [W] or [W, d] the bins per dimension that were tried.
        objective: [W] each candidate's Q: its mean set length on the tuning half at its best bandwidths.
        lengths: for the local score [W, H, n_bins], the length in each bin, infinite in an empty
            one. For the others [W, H, X], the mean length for each bandwidth in y and in x.
        grid: [H] the `bandwidths` or `multiples` that were tried.
        ranked: [n] bool, the rows that are ranked.
    """

    band: Band
    bins: Array
    candidates: Array
    objective: Array
    lengths: Array
    grid: Array
    ranked: Array
    _shares: Array  # [W, n_bins]: the weights of the bins in Q
    _relative: bool = static()

    @property
    def bandwidth(self) -> Array:
        """[n_bins] The chosen bandwidth in y of each bin."""
        return self.band.bandwidth

    @property
    def x_bandwidth(self) -> Array | None:
        """[d] The chosen bandwidths in x; None for the local score."""
        return self.band.x_bandwidth

    def __repr__(self) -> str:
        return f"Tuned(bins={self.bins}, candidates={self.candidates}, objective={self.objective}, band={self.band})"
