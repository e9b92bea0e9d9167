"""One candidate against some rows, for p-values: which score below it, and which tie with it."""

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float
from cops_jax._core.conformity.isolated import Isolation
from cops_jax._core.density import KernelSum, LatticeSum, slack
from cops_jax._core.ranks import AugmentedScores


def below_and_tied(
    density: KernelSum | LatticeSum,
    rows: AugmentedScores,
    y: Float[Array, " 1"],
    height: Float[Array, " 1"],
    same: Bool[Array, " m"],
    isolation: Isolation | None,
) -> Bool[Array, "2 m"]:
    """Whether each row scores below the candidate `y`, at which S has this `height`, and whether it ties with it.

    A score within the slack is a tie, and so is a row that is the `same` point. So no beaten row is missed.
    """
    margin = height - rows.at(y, density)[0]
    below = margin > slack(height)
    beaten = margin >= -slack(height)
    if isolation is not None:
        # Both sums may have vanished, which is no tie. Distances say whether the row can be beaten.
        below |= isolation.isolated
        beaten &= ~isolation.isolated | isolation.in_reach
    below &= beaten & ~same
    tied = (beaten | same) & ~below
    return jnp.stack([below, tied])
