"""Sets for a stream. The debt alone keeps the promise; all else only makes the sets short."""

from cops_jax._core.online.errors import ExpectedError
from cops_jax._core.online.state import State, Ticket, new_state
from cops_jax._core.online.steps import issue, replay, resolve
