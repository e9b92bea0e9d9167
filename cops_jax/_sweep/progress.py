"""A progress bar for terminals and notebooks."""

import sys
import time

_PATIENCE = 5.0  # seconds before a run counts as long
_WIDTH = 30


class Progress:
    """Draws on standard error: always if `show` is true, and by default only once a run is long."""

    def __init__(self, total: int, done: int, show: bool | None) -> None:
        self.total, self.resumed, self.drawn = total, done, False
        self.started = time.monotonic()
        self.due = self.started + {True: 0, None: _PATIENCE, False: float("inf")}[show]

    def update(self, done: int) -> None:
        now, finished = time.monotonic(), done == self.total
        if now < self.due and not (finished and self.drawn):
            return
        left = (now - self.started) * (self.total - done) / max(done - self.resumed, 1)
        bar = ("#" * (_WIDTH * done // self.total)).ljust(_WIDTH, ".")
        line = f"\rsweep [{bar}] {done:,}/{self.total:,}, {left:,.0f} s left   "
        print(line, end="\n" if finished else "", file=sys.stderr, flush=True)
        self.due, self.drawn = now + 0.5, True
