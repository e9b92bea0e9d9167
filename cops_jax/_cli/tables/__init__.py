"""The command line's tables: read as people save them, and written again. Nothing unclear is guessed."""

from cops_jax._cli.tables.dates import USUAL_LAST_YEAR, DateStyle, last_year_around, tells_time
from cops_jax._cli.tables.reading import read_table
from cops_jax._cli.tables.table import (
    Column,
    Hints,
    Table,
    find_column,
    listed,
    name_key,
    note,
    numbers_as_names,
    shortened,
)
from cops_jax._cli.tables.values import (
    Kind,
    Wanted,
    guess_kind,
    hardly_repeats,
    holds_flags,
    read_column,
    read_values,
    value_name,
    with_flags_as_digits,
)
from cops_jax._cli.tables.writing import table_format, write_table
