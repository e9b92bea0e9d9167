"""Streams in a long table: many series, the leads of a cross-validation, and a job that goes on from day to day.

`rows.py` reads the table as `setups.py` says. `ledger.py` joins it to the rows of earlier days, `bins.py` gives each
row its bin, and `running.py` runs the streams side by side. `job.py` does all that in turn.
"""

from cops_jax._host.panels.description import described
from cops_jax._host.panels.frames import read_frame, with_columns
from cops_jax._host.panels.job import DailyJob, advance, blank_stream
from cops_jax._host.panels.ledger import LEDGER
from cops_jax._host.panels.rows import check_order, doubts_of_order
from cops_jax._host.panels.running import Stream
from cops_jax._host.panels.setups import Origin, Setup, checked_setup, with_usual_names
from cops_jax._host.panels.times import as_column
