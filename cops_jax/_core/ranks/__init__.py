"""A candidate's rank among the rows of its bin, with or without weights.

Each score comes down to one comparison per row i. A candidate y *beats* that row, ties included, if

    baseline_i + coupling_i K((y - Y_i) / h) <= S(y),

and it is a member of the set if the rows that it beats weigh enough.
"""

from cops_jax._core.ranks.confidence import confident_rank
from cops_jax._core.ranks.ranking import AugmentedScores, RankedRows, Ranking, Shortlist
from cops_jax._core.ranks.rule import Beaten, fewest_rows, p_value, required_rank
from cops_jax._core.ranks.weights import Magnitudes, Weights, effective_rows, is_positive, is_weight, relative_weights
