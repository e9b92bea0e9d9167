"""The kernel sums behind the local score."""

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, current_plan, map_tiles, pytree, take
from cops_jax._core.conformity.interface import Sample
from cops_jax._core.conformity.isolated import has_vanished
from cops_jax._core.density import GAUSSIAN, KernelSum, Sources, points_per_step


@pytree
class LocalSums:
    """The sources of every bin, and each row's leave-one-out sum."""

    sources: tuple[Sources, ...]
    scores: Array  # [n]: L_i

    def density(self, sample: Sample, bin: Int[Array, ""]) -> KernelSum:
        return KernelSum(sample.kernel, self.sources, bin, take(sample.h, bin), sample.most_rows)

    def per_step(self, points: int) -> int:
        """How many sums at so many points one step can take."""
        return points_per_step(self.sources, current_plan().pairs // points)

    def marked_scores(self, sample: Sample) -> Float[Array, " n"]:
        """The scores, with those of isolated rows marked."""
        if sample.kernel is not GAUSSIAN:
            return self.scores

        def gap(y: Array, bin: Array) -> Array:
            return self.density(sample, bin).gap(y[None], skip_own=True)[0]

        gaps = map_tiles(jax.vmap(gap), sample.y, sample.bin, tile=current_plan().pairs // current_plan().fan)
        return jnp.where(has_vanished(GAUSSIAN, self.scores), -gaps, self.scores)
