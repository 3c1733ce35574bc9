"""When a search must end early: at a time limit, or on request."""

import contextvars
import math
import threading
import time
from collections.abc import Callable

from jax_utmost.common.text import percent

# A program may put an event here, and set it to have `place` return what it has.
stop_request: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "stop_request", default=None
)


class Clock:
    def __init__(
        self, limit: float | None = None, show: Callable[[str], None] = lambda _: None
    ) -> None:
        self.end = time.monotonic() + (limit or math.inf)
        self.show = show
        self.stop = stop_request.get() or threading.Event()
        self._began = (
            0,
            0.0,
            0.0,
        )  # the count of the present search, and its first time and progress
        self.cut = False  # whether the time limit has shortened anything

    @property
    def left(self) -> float:
        return 0.0 if self.stop.is_set() else max(self.end - time.monotonic(), 0.0)

    @property
    def over(self) -> bool:
        self.cut |= not self.left
        return not self.left

    def report(self, count: int, done: float, usable: float | None) -> None:
        """Show the count, the best usable share so far, and the time left from what is ``done``."""
        now = time.monotonic()
        if count != self._began[0] or done <= self._began[2]:
            self._began = count, now, done
        pace = (now - self._began[1]) / (done - self._began[2] + 1e-9)
        left = f", about {min(pace * max(1 - done, 0), self.left):.0f} s left" * bool(pace)
        self.show(
            f"{count} sensors" + ("" if usable is None else f", {percent(usable)} usable") + left
        )

    def check(self) -> None:
        """For work that comes before any layout, and so has nothing to return."""
        if self.stop.is_set():
            raise KeyboardInterrupt

    @property
    def notes(self) -> tuple[str, ...]:
        cause = "was interrupted" if self.stop.is_set() else "was cut short by its time limit"
        return (f"The search {cause}, and this is the best layout that it had.",) * (
            self.cut or self.stop.is_set()
        )
