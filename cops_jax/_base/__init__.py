"""Pytrees, tiles and compilation: the means of the layers above, with no statistics in them."""

from cops_jax._base.constants import geometric_steps, matrix_product, tabulated
from cops_jax._base.gradients import constant, ratio, with_derivative, without_gradient
from cops_jax._base.meshes import (
    fori_loop,
    is_typed_by_rows,
    replicated,
    scan,
    sharded_like,
    while_loop,
    with_rows_apart,
)
from cops_jax._base.packed import Packed, take_columns
from cops_jax._base.plan import (
    current_plan,
    is_in_program,
    quick_to_compile,
    running_on,
    sorting_copies_alike,
    tracing_with,
)
from cops_jax._base.programs import (
    branch,
    compiling_for_one_use,
    differentiable_program,
    differentiable_staged,
    each,
    full_program,
    heavy_program,
    program,
    program_with_table,
    staged,
)
from cops_jax._base.pytrees import AnyArray, Bool, FieldsAsLeaves, Float, Int, is_key, is_traced, pytree, static
from cops_jax._base.segments import add_rows, offsets, repeatable_sums, scatter, sizes, zero_weights
from cops_jax._base.sorting import (
    SortKey,
    distinct,
    from_ordered,
    kth_smallest,
    order_by,
    quantile_bracket,
    row_of,
    rows_by_segment,
    sort_by_segment,
    sort_within,
    sort_within_rarely,
    to_ordered,
)
from cops_jax._base.tiles import (
    Index,
    any_of,
    anywhere,
    count,
    dot,
    even_tile,
    fold,
    map_tiles,
    running_max,
    running_sum,
    search_sorted,
    shifted,
    take,
    take_rows,
    tile_at,
    unbatched_on_a_cpu,
    update_where,
    when,
    where_rows,
)
from cops_jax._base.transfers import (
    check_not_forked,
    detached,
    fetch,
    in_place,
    indexed,
    is_tied_elsewhere,
    namespace_of,
    padded_queries,
    padded_size,
    resized,
    spread,
    stack,
    suits_numpy,
    to_device,
    to_numpy,
)
