"""Progress on standard error, shown only on a terminal or in a notebook."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

COMPILING = "compiling for this kind of problem"


class _Compiling:
    """Says what the wait is for, while any thread is within it: in the bar, or else on a line."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.waits = self.bars = 0
        self.on_line = False

    def __enter__(self) -> None:
        self.count(waits=1)

    def __exit__(self, *error: object) -> None:
        self.count(waits=-1)

    def count(self, waits: int = 0, bars: int = 0) -> None:
        with self.lock, contextlib.suppress(OSError, ValueError, AttributeError):
            self.waits, self.bars = self.waits + waits, self.bars + bars
            wanted = self.waits > 0 and not self.bars and sys.stderr.isatty()
            if wanted != self.on_line:
                self.on_line, line = wanted, f"{COMPILING} ..."
                # Backspaces leave alone what the program has already put on this line.
                back = "\b" * len(line)
                sys.stderr.write(line if wanted else back + " " * len(line) + back)
                sys.stderr.flush()


compiling = _Compiling()


@contextlib.contextmanager
def progress_bar(
    wanted: bool, total: int | None, unit: str, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just finished."""
    if not wanted:
        yield lambda amount: None
        return
    from rich import progress, text

    class Rate(progress.ProgressColumn):
        def render(self, task: progress.Task) -> text.Text:
            if compiling.waits:
                return text.Text(COMPILING)
            return text.Text(f"{task.speed:,.0f} {unit}/s" if task.speed else unit)

    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        Rate(),
        progress.TimeRemainingColumn(),
    )
    with _shown(*columns) as bar:
        task = bar.add_task(unit, total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)


@contextlib.contextmanager
def status_line(wanted: bool) -> Iterator[Callable[[str], None]]:
    """Yields a function that replaces the text beside a spinner."""
    if not wanted:
        yield lambda text: None
        return
    from rich import progress, text

    class Words(progress.ProgressColumn):
        def render(self, task: progress.Task) -> text.Text:
            return text.Text(COMPILING if compiling.waits else task.description)

    with _shown(progress.SpinnerColumn(), Words()) as line:
        task = line.add_task("finding who hears whom", total=None)
        yield lambda words: line.update(task, description=words)


@contextlib.contextmanager
def _shown(*columns: Any) -> Iterator[Any]:
    from rich import console, progress

    screen = console.Console(stderr=True)
    hidden = not (screen.is_terminal or screen.is_jupyter)
    compiling.count(bars=1)
    try:
        with progress.Progress(
            *columns, console=screen, transient=True, disable=hidden, redirect_stdout=False
        ) as shown:
            yield shown
    finally:
        compiling.count(bars=-1)
