"""The local score. A candidate y beats row i of its bin if L_i + K_i(y) <= S(y), where

    K_i(y) = K((y - Y_i) / h),      S(y) = the sum of the bin's K_i(y),      L_i = S(Y_i) - K(0).

This file holds no mathematics. It chooses between the lattice (`on_lattice.py`) and a search for each set (`sets.py`),
and cuts that search into programs, so that a plain call compiles a rare way only once its data need it.
"""

import jax
from jax import Array

from cops_jax._base import Float, branch, current_plan, heavy_program, is_in_program, program, pytree, staged
from cops_jax._core.conformity.interface import Queries, Request, Sample, Solved
from cops_jax._core.conformity.local.on_lattice import LatticeScore
from cops_jax._core.conformity.local.p_values import ScoreOrder, beaten_rows
from cops_jax._core.conformity.local.sets import (
    LocalProblem,
    LocalSums,
    Targets,
    by_needed_weight,
    search_any,
    search_unless_sparse,
    with_vanished_sets,
)
from cops_jax._core.density import GAUSSIAN, Profile, leave_one_out
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import Beaten


def fits_on_lattice(kernel: Profile, most_rows: int) -> bool:
    """Whether an unweighted sample can be fitted on a lattice, and that is the quicker way on this device."""
    return kernel is GAUSSIAN and most_rows <= current_plan().lattice_rows


def fit_local(sample: Sample, on_lattice: bool | None = None) -> "LocalScore | LatticeScore":
    """The local score of a sample. By default it is fitted in whichever way suits it."""
    if on_lattice is None:
        on_lattice = sample.weight is None and fits_on_lattice(sample.kernel, sample.most_rows)
    return LatticeScore.fit(sample) if on_lattice else LocalScore.fit(sample)


@pytree
class LocalScore(LocalSums):
    """The local score, fitted with any kernel and weights. Each bin's set is a search of its own."""

    @staticmethod
    def fit(sample: Sample) -> "LocalScore":
        sums = leave_one_out(sample.y, sample.bin, sample.h, kernel=sample.kernel, most_rows=sample.most_rows)
        return LocalScore(sums.sources, sums.scores)

    def sets(self, sample: Sample, queries: Queries, request: Request) -> Solved:
        """Find the queries' sets.

        Without weights those of a bin are one, so the fewer of bins and queries are solved.
        """
        if sample.weight is not None:
            targets, place, row_weights = _by_needed_weight(sample, queries, request)
            return Solved(_local_sets(LocalProblem(self, sample, request, targets, row_weights)), place)
        if len(queries.bin) < sample.n_bins:
            return Solved(_local_sets(LocalProblem(self, sample, request, Targets(queries.bin, queries.wanted))))
        return Solved(self.sets_of_bins(sample, request), queries.bin)

    def sets_of_bins(self, sample: Sample, request: Request) -> Sets:
        """The set of each bin, if there are no weights."""
        return _local_sets(LocalProblem(self, sample, request))

    def in_order(self, sample: Sample, weight: Array | None) -> ScoreOrder:
        return ScoreOrder.of(sample, self.marked_scores(sample), weight)

    def beaten(self, sample: Sample, rows: ScoreOrder, queries: Queries, y: Float[Array, "#q G"]) -> Beaten:
        return beaten_rows(self, sample, rows, queries, y)


_by_needed_weight = program(by_needed_weight)
_short_search = program(search_unless_sparse)
_long_search = heavy_program(search_unless_sparse)
_search_any = heavy_program(search_any)
_with_vanished_sets = program(with_vanished_sets)


@staged
def _local_sets(problem: LocalProblem) -> Sets:
    if is_in_program():  # Nothing is known of the data there.
        found = search_any(problem)
    else:
        # With weights there is a search for each distinct query, which is long however few the rows are.
        found = (_short_search if problem.sample.weight is None else _long_search)(problem)
        found = _search_any(problem) if jax.device_get(found.any_sparse) else found
    if problem.sample.kernel is not GAUSSIAN:  # Only its sums can vanish.
        return found.sets
    return branch(found.any_vanished, lambda: _with_vanished_sets(problem, found.vanished, found.sets), found.sets)
