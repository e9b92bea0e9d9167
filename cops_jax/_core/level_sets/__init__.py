"""From ranks to intervals, for any score."""

from cops_jax._core.level_sets.arithmetic import cast_toward, possible_part, unscaled, unscaled_ends
from cops_jax._core.level_sets.enclosure import (
    IN,
    OUT,
    UNDECIDED,
    Enclosure,
    RankOnStrips,
    RankTest,
    StripCounts,
    rank_among,
)
from cops_jax._core.level_sets.gaps import Gaps, Union, cut_to, gaps_before
from cops_jax._core.level_sets.refinement import NODES, level_sets
from cops_jax._core.level_sets.sets import LINE, Sets, both_ends, describe, digits_for, trusted_sets, with_bounds_moving
from cops_jax._core.level_sets.spans import Spans, StripDecision, sets_on_spans
