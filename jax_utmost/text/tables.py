"""Results as tables, for a terminal and for a notebook. Every cell is shown as plain text."""

from __future__ import annotations

import html
import io
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from rich.console import Console


class Table(NamedTuple):
    """With no header, the rows are pairs of a name and a fact."""

    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float, digits: int = 4) -> str:
    return f"{value + 0.0:.{digits}g}"


def point(coordinates: Iterable[float]) -> str:
    return f"({', '.join(number(round(x, 9), 12) for x in coordinates)})"


def percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0.0:.1f} %"


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that none reaches a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def show(tables: list[Table], console: Console) -> None:
    from rich import box, table, text

    for each in tables:
        if each.title:
            console.print(text.Text(printable(each.title), style="bold"))
        drawn = table.Table(
            box=box.SIMPLE_HEAD,
            show_header=bool(each.header),
            show_edge=False,
            pad_edge=False,
            padding=(0, 1, 0, 0),
        )
        for index, name in enumerate(each.header or ["", ""]):
            drawn.add_column(
                text.Text(printable(name)),
                justify="right" if index and each.header else "left",
                overflow="fold",
            )
        for row in each.rows:
            drawn.add_row(*(text.Text(printable(cell)) for cell in row))
        console.print(drawn)
        if each is not tables[-1]:
            console.print()


def as_text(tables: list[Table]) -> str:
    from rich.console import Console

    page = io.StringIO()
    show(tables, Console(file=page, width=100, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())


def tables_of(result: Any) -> list[Table]:
    from jax_utmost.text import designs, sites

    makers: dict[str, Any] = {
        "Design": designs.of_design,
        "SweepResult": designs.of_sweep,
        "SensorFile": sites.of_file,
        "Plan": sites.of_plan,
        "Accuracy": sites.of_accuracy,
        "Trial": sites.of_trial,
        "Layout": sites.of_layout,
    }
    name = next(each.__name__ for each in type(result).__mro__ if each.__name__ in makers)
    return list(makers[name](result))


class Printable:
    """A result that prints as its tables."""

    def __repr__(self) -> str:
        return as_text(tables_of(self))

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str, style: str = "") -> str:
            return f"<tr>{''.join(f'<{tag}{style}>{html.escape(c)}</{tag}>' for c in cells)}</tr>"

        parts = []
        for each in tables_of(self):
            # The class keeps MathJax from reading a dollar sign in a name as mathematics.
            parts.append(
                "<div class='tex2jax_ignore "
                f"mathjax_ignore'><b>{html.escape(each.title)}</b><table>"
            )
            parts += [row(each.header, "th")] if each.header else []
            style = "" if each.header else " style='text-align:left'"
            parts += [row(cells, "td", style) for cells in each.rows]
            parts.append("</table></div>")
        return "".join(parts)
