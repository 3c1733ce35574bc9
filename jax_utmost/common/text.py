"""Numbers and users' text, as messages and tables show them."""

import math
from collections.abc import Collection, Iterable
from unicodedata import category


def number(value: float, digits: int = 4) -> str:
    return f"{value + 0.0:.{digits}g}"


def about(value: float, digits: int = 3) -> str:
    """As `number`, with a large one written out, such as 1,300."""
    return (
        f"{float(number(value, digits)):,.10g}" if 1 <= abs(value) < 1e10 else number(value, digits)
    )


def point(coordinates: Iterable[float]) -> str:
    return f"({', '.join(number(round(x, 9), 12) for x in coordinates)})"


def percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0.0:.1f} %"


def rounded_down(share: float) -> str:
    """As a percentage that claims no more than is so."""
    return percent(math.floor(1000 * share + 1e-9) / 1000)


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that none reaches a terminal."""
    if text.isprintable():
        return text
    # Wide and unbroken spaces are text, and so are the joiners of some scripts.
    kept = (c.isprintable() or c in "\n\u200c\u200d" or category(c) == "Zs" for c in text)
    return "".join(c if plain else repr(c)[1:-1] for c, plain in zip(text, kept, strict=True))


def range_of(values: Collection[float]) -> str:
    """Such as 0.1 to 0.25, or one number if the ends are alike."""
    return " to ".join(dict.fromkeys(number(end(values), 3) for end in (min, max)))
