"""The command line's tables: read as people save them, and written again. Nothing unclear is guessed."""

from cops_jax._cli.tables.cells.dates import DateStyle
from cops_jax._cli.tables.cells.flags import holds_flags, with_flags_as_digits
from cops_jax._cli.tables.cells.values import Kind, Wanted, guess_kind, hardly_repeats, read_values
from cops_jax._cli.tables.cells.years import USUAL_LAST_YEAR, last_year_around
from cops_jax._cli.tables.names import find_column, name_key, numbers_as_names
from cops_jax._cli.tables.reading import read_table
from cops_jax._cli.tables.table import Column, Hints, Table, listed, note, shortened
from cops_jax._cli.tables.writing import table_format, write_table
