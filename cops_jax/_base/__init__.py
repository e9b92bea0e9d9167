"""Pytrees, tiles and compilation: the means of the layers above, with no statistics in them."""

from cops_jax._base.arrays.columns import Columns, take_columns
from cops_jax._base.arrays.constants import geometric_steps, matrix_product, tabulated
from cops_jax._base.arrays.pytree import FieldsAsLeaves, is_key, is_traced, pytree, static
from cops_jax._base.arrays.scans import any_of, running_max, running_sum
from cops_jax._base.arrays.segments import add_rows, offsets, repeatable_sums, scatter, sizes, zero_weights
from cops_jax._base.arrays.selection import kth_smallest, quantile_bracket
from cops_jax._base.arrays.shapes import Bool, Float, Int
from cops_jax._base.arrays.sorting import (
    SortKey,
    distinct,
    from_ordered,
    order_by,
    rows_by_segment,
    sort_by_segment,
    sort_within,
    sort_within_rarely,
    to_ordered,
)
from cops_jax._base.arrays.tiles import (
    Index,
    anywhere,
    count,
    dot,
    even_tile,
    fold,
    map_tiles,
    search_sorted,
    shifted,
    take,
    take_rows,
    tile_at,
    update_where,
    when,
    where_rows,
)
from cops_jax._base.compiling.forks import check_not_forked
from cops_jax._base.compiling.meshes import replicated
from cops_jax._base.compiling.padding import padded_queries, padded_size, resized
from cops_jax._base.compiling.programs import (
    branch,
    compiling_for_one_use,
    each,
    heavy_program,
    program,
    program_with_table,
    staged,
)
from cops_jax._base.compiling.transfers import (
    detached,
    fetch,
    in_place,
    indexed,
    is_tied_elsewhere,
    namespace_of,
    spread,
    suits_numpy,
    to_device,
    to_numpy,
)
from cops_jax._base.plan import (
    current_plan,
    is_in_program,
    quick_to_compile,
    running_on,
    sorting_copies_alike,
    tracing_with,
)
