"""Results as tables, for a terminal and for a notebook. Every cell is shown as plain text."""

from __future__ import annotations

import html
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

from jax_utmost.common.text import printable

if TYPE_CHECKING:
    from rich.console import Console


class Table(NamedTuple):
    """With no header, the rows are pairs of a name and a fact."""

    title: str
    header: list[str]
    rows: list[list[str]]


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


class Printable:
    """A result that prints as its tables."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._tables())

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str, style: str = "") -> str:
            return f"<tr>{''.join(f'<{tag}{style}>{html.escape(c)}</{tag}>' for c in cells)}</tr>"

        parts = []
        for each in self._tables():
            # The class keeps MathJax from reading a dollar sign in a name as mathematics.
            parts.append("<div class='tex2jax_ignore mathjax_ignore'>")
            parts.append(f"<b>{html.escape(each.title)}</b><table>")
            parts += [row(each.header, "th")] if each.header else []
            style = "" if each.header else " style='text-align:left'"
            parts += [row(cells, "td", style) for cells in each.rows]
            parts.append("</table></div>")
        return "".join(parts)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Described(Printable):
    """A result that stays data: whoever makes it passes the function that gives its tables."""

    describe: Callable[[Self], list[Table]] = lambda result: facts_table(
        [[name, str(value)] for name, value in vars(result).items() if name != "describe"]
    )

    def _tables(self) -> list[Table]:
        return self.describe(self)


def tables_of(*results: Printable) -> list[Table]:
    return [table for each in results for table in each._tables()]


def facts_table(facts: list[list[str]]) -> list[Table]:
    return [Table("", [], facts)] if facts else []
