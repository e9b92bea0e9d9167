"""Kernel density estimates, as sums S(y) of K((y - Y_i) / h) over rows. S is the paper's density times n_k h / K(0)."""

from cops_jax._core.density.kernel_sum import KernelSum, NearbySources, SortedRows, points_per_step
from cops_jax._core.density.kernels import (
    GAUSSIAN,
    Kernel,
    Profile,
    negligible,
    profile,
    slack,
    square_distance,
    tolerance,
)
from cops_jax._core.density.lattice import Lattice, LatticeSum, Position
from cops_jax._core.density.plane import Plane, PlaneSum, gaps_at_rows, plane_of
from cops_jax._core.density.row_sums import DIRECT_ROWS, leave_one_out
from cops_jax._core.density.sources import Sources
