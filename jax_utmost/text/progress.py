"""A progress bar on standard error, shown only on a terminal or in a notebook."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    wanted: bool, total: int | None, unit: str, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount of work just finished."""
    if not wanted:
        yield lambda amount: None
        return
    from rich import console, progress, text

    class Rate(progress.ProgressColumn):
        def render(self, task: progress.Task) -> text.Text:
            return text.Text(f"{task.speed:,.0f} {unit}/s" if task.speed else unit)

    screen = console.Console(stderr=True)
    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        Rate(),
        progress.TimeRemainingColumn(),
    )
    hidden = not (screen.is_terminal or screen.is_jupyter)
    with progress.Progress(
        *columns, console=screen, transient=True, disable=hidden, redirect_stdout=False
    ) as bar:
        task = bar.add_task(unit, total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)
