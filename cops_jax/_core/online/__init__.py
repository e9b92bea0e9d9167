"""Sets for a stream. The debt alone keeps the promise; all else only makes the sets short."""

from cops_jax._core.online.errors import ExpectedError
from cops_jax._core.online.pace import LONGEST_HORIZON
from cops_jax._core.online.replay import Running, Turn, replay, side_by_side
from cops_jax._core.online.state import LIMIT, State, Ticket, blank_tickets, lines_among, new_state, with_bins
from cops_jax._core.online.steps import issue, resolve
from cops_jax._core.online.support import RunningSupport
