"""Kernel density estimates, as sums S(y) of K((y - Y_i) / h) over rows."""

from cops_jax._density.kernel_sum import KernelSum, points_per_step
from cops_jax._density.kernels import GAUSSIAN, Kernel, Profile, profile, square_distance
from cops_jax._density.precision import negligible, slack, tolerance
from cops_jax._density.row_sums import DIRECT_ROWS, leave_one_out
from cops_jax._density.sources import Sources
from cops_jax._density.weighted import SortedRows, WeightedSources
