"""The local score: sigma_i(y) = L_i + K_i(y) against the candidate's S(y), both less the K(0) that they share."""

from jax import Array

from cops_jax._base import Float, current_plan, pytree
from cops_jax._core.conformity.interface import Queries, Request, Sample, Solved
from cops_jax._core.conformity.local.on_lattice import LatticeScore
from cops_jax._core.conformity.local.p_values import ScoreOrder, beaten_rows
from cops_jax._core.conformity.local.sets import LocalProblem, Targets, by_needed_weight, local_sets
from cops_jax._core.conformity.local.sums import LocalSums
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
        """Without weights all queries of a bin share a set, so the fewer of bins and queries are solved."""
        if sample.weight is not None:
            targets, place, row_weights = by_needed_weight(sample, queries, request)
            return Solved(local_sets(LocalProblem(self, sample, request, targets, row_weights)), place)
        if len(queries.bin) < sample.n_bins:
            return Solved(local_sets(LocalProblem(self, sample, request, Targets(queries.bin, queries.wanted))))
        return Solved(self.sets_of_bins(sample, request), queries.bin)

    def sets_of_bins(self, sample: Sample, request: Request) -> Sets:
        """The set of each bin, if there are no weights."""
        return local_sets(LocalProblem(self, sample, request))

    def in_order(self, sample: Sample, weight: Array | None) -> ScoreOrder:
        return ScoreOrder.of(sample, self.marked_scores(sample), weight)

    def beaten(self, sample: Sample, rows: ScoreOrder, queries: Queries, y: Float[Array, "#q G"]) -> Beaten:
        return beaten_rows(self, sample, rows, queries, y)
