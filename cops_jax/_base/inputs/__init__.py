"""Checks on what users pass in. Shapes are always checked; values whenever they are concrete."""

from cops_jax._base import is_traced
from cops_jax._base.inputs.arrays import (
    AnyArray,
    ArrayLike,
    as_array,
    as_floats,
    as_mask,
    as_matrix,
    as_pairs,
    as_vector,
    column_names,
    float_dtype,
    match_columns,
    match_outputs,
)
from cops_jax._base.inputs.codes import (
    Code,
    Codes,
    encode,
    learn_clocks,
    learn_codes,
    parse_times,
    read_codes,
    split_columns,
    write_codes,
)
from cops_jax._base.inputs.labels import MISSING_LABEL, Names, as_labels, is_missing
from cops_jax._base.inputs.options import (
    as_alpha,
    as_count,
    as_delta,
    as_positive,
    as_whole,
    check_choice,
    check_key,
    is_usable_width,
)
from cops_jax._base.inputs.times import (
    DATES,
    DURATIONS,
    EPOCH,
    TIMES_OF_DAY,
    ZONED_DATES,
    Clock,
    Times,
    as_times,
    in_days,
    read_iso,
)
from cops_jax._base.inputs.values import (
    X64_CURE,
    as_bounds,
    as_sample,
    as_weights,
    check_finite,
    check_labels,
    check_precision,
    check_some_weight,
    lies_within,
    reject_rows,
    rows_on_host,
    some_rows,
)
