"""From conformity ranks to intervals, for any score.

Each score comes down to one comparison per row i: level_i + coupling_i K_i(y) <= S(y). A candidate y is in the set
if the rows for which that holds weigh enough.
"""

from cops_jax._level_sets.enclosure import Enclosure, Ranks, RankTest, Tests, ranks_among
from cops_jax._level_sets.gaps import Gaps, gaps_before
from cops_jax._level_sets.magnitudes import Magnitudes, is_positive, is_weight
from cops_jax._level_sets.ranking import AugmentedScores, RankedRows, Ranking, Shortlist
from cops_jax._level_sets.ranks import p_value, required_rank
from cops_jax._level_sets.refinement import NODES, level_sets
from cops_jax._level_sets.sets import Sets, describe, digits_for, trusted_sets
from cops_jax._level_sets.weights import Weights, effective_rows, relative_weights
