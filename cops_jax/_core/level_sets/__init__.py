"""From ranks to intervals, for any score."""

from cops_jax._core.level_sets.arithmetic import unscaled, unscaled_ends
from cops_jax._core.level_sets.enclosure import IN, OUT, UNDECIDED, Enclosure, RankOnStrips, RankTest, Tests, rank_among
from cops_jax._core.level_sets.gaps import Gaps, Union, gaps_before
from cops_jax._core.level_sets.refinement import level_sets
from cops_jax._core.level_sets.sets import Sets, trusted_sets
from cops_jax._core.level_sets.spans import Spans, Verdict, sets_on_spans
from cops_jax._core.level_sets.text import describe, digits_for
from cops_jax._core.level_sets.windows import NODES
