"""Pytrees, tiles and compilation: the means of the layers above, with no statistics in them."""

from cops_jax._base.meshes import replicated
from cops_jax._base.padding import (
    in_place,
    is_tied_elsewhere,
    padded_queries,
    padded_size,
    resized,
    suits_numpy,
    to_numpy,
)
from cops_jax._base.plan import current_plan, running_on, tracing_with
from cops_jax._base.programs import branch, compiling_for_one_use, each, heavy_program, program, staged
from cops_jax._base.pytree import is_traced, pytree, static
from cops_jax._base.segments import (
    add_rows,
    distinct,
    group,
    kth_smallest,
    offsets,
    quantile_bracket,
    scatter,
    sizes,
    sort_within,
    zero_weights,
)
from cops_jax._base.shapes import Bool, Float, Int
from cops_jax._base.sorting import Key, from_ordered, order_by, to_ordered
from cops_jax._base.tiles import (
    Index,
    anywhere,
    count,
    dot,
    even_tile,
    fold,
    map_tiles,
    search,
    take,
    update_where,
    when,
    window,
)
