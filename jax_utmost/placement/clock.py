"""When a search must end early: at a time limit, or on request."""

import contextvars
import math
import threading
import time
from collections.abc import Callable

# A program may put an event here, and set it to have `place` return what it has.
stop_request: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "stop_request", default=None
)


class Clock:
    def __init__(
        self, limit: float | None = None, advance: Callable[[int], None] = lambda amount: None
    ) -> None:
        self.end = time.monotonic() + (limit or math.inf)
        self.stop = stop_request.get() or threading.Event()
        self.advance = advance  # takes the rounds of search that have ended
        self.cut = False  # whether the time limit has shortened anything

    @property
    def left(self) -> float:
        return 0.0 if self.stop.is_set() else max(self.end - time.monotonic(), 0.0)

    @property
    def over(self) -> bool:
        self.cut |= not self.left
        return not self.left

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
