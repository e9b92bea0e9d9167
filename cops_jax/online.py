"""Sets for a time series, with a bound on the misses in each bin that holds for any sequence.

You bring the forecast. The functions are pure, and work under `jit`, in `lax.scan`, and under `vmap` for many series.
`cops_jax.save` and `cops_jax.load` take a state.
"""

from cops_jax._core.online import State, Ticket
from cops_jax._host.api.online import Backtest, backtest, init, predict, update

__all__ = ["Backtest", "State", "Ticket", "backtest", "init", "predict", "update"]
