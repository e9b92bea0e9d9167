"""Joint Gaussian sums for one covariate, in time linear in the rows."""

from cops_jax._core.density.plane.row_sums import gaps_at_rows, plane_of
from cops_jax._core.density.plane.sums import Plane, PlaneSum
