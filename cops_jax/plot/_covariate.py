"""One covariate along the x axis, whether it holds numbers, dates or labels."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import Clock, Code, Names
from cops_jax._base.inputs.times import DURATIONS, TIMES_OF_DAY, ZONED_DATES
from cops_jax._core.bands import Band, Boxes, Labels
from cops_jax._host.extras import require
from cops_jax.plot._drawing import name_of, name_ticks, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_dates = require("matplotlib.dates", "plot")

STEPS = 400

_UNITS = {DURATIONS: " (days)", ZONED_DATES: " (UTC)"}
_WITHOUT_DATES = {"zero_formats": ["%H:%M"] * 5 + ["%H:%M:%S"], "offset_formats": [""] * 5 + ["%H:%M"]}


class Covariate(NamedTuple):
    """Its values as the numbers that a band takes, and how to show those."""

    values: np.ndarray
    code: Code
    name: str

    @classmethod
    def read(cls, x: Any, fitted: Band | None = None) -> "Covariate":
        """As the band reads x, if there is one."""
        columns = None if fitted is None else fitted.columns
        x = inputs.match_columns(x, columns)
        codes = inputs.learn_codes(x) if fitted is None else fitted.partition._codes
        matrix = np.asarray(inputs.as_matrix("x", inputs.encode(x, codes)), np.float64)
        if matrix.shape[1] != 1:
            raise ValueError(f"x has {matrix.shape[1]} columns, but this plot needs one. Use cops_jax.plot.rows.")
        code = codes[0] if codes else None
        unit = _UNITS.get(code.kind, "") if isinstance(code, Clock) else ""
        return cls(matrix[:, 0], code, name_of(x, columns[0] if columns else "x") + unit)

    def strips(self, fitted: Band) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Strips of the axis that never straddle a bin's edge: their left ends, middles and right ends."""
        partition = fitted.partition
        if isinstance(partition, Labels):
            labels = np.arange(partition.n_bins, dtype=np.float64)
            return labels - 0.4, labels, labels + 0.4
        is_flat = fitted.score == "local" and fitted._trend is None
        cuts = np.linspace(*span(self.values, margin=0.02), 2 if is_flat else STEPS)
        if isinstance(partition, Boxes):
            edges = np.asarray(partition.edges[0])
            cuts = np.union1d(cuts, edges[(edges > cuts[0]) & (edges < cuts[-1])])
        return cuts[:-1], (cuts[:-1] + cuts[1:]) / 2, cuts[1:]

    def place(self, values: np.ndarray) -> np.ndarray:
        """Where such numbers lie on the axis. Matplotlib counts dates in days too, from another origin."""
        return values if self._clock is None else values + _dates.date2num(self._clock.decode(np.zeros(1)))

    def mark_ticks(self, ax: "Axes") -> None:
        """Show dates as dates, and labels by name."""
        if isinstance(self.code, Names):
            name_ticks(ax, self.code.labels)
        elif self._clock is not None:
            ax.xaxis_date()
            formats = _WITHOUT_DATES if self._clock.kind == TIMES_OF_DAY else {}
            ax.xaxis.set_major_formatter(_dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), **formats))

    @property
    def _clock(self) -> Clock | None:
        """The code, if the axis shows dates or times of day."""
        return self.code if isinstance(self.code, Clock) and self.code.kind != DURATIONS else None
