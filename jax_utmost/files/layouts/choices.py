"""The options that settle how a layout file is read."""

from collections.abc import Iterable
from typing import NamedTuple

# As the value of --columns: x, y and z are the rows.
ROWS = "rows"
# How far a reading is from being believed.
LIKELY, POSSIBLE, IMPLAUSIBLE = 0, 1, 2


class Choice(NamedTuple):
    columns: str | None = None
    unit: str | None = None
    key: str | None = None
    doubt: int = LIKELY  # for what it assumes against the file

    def flags(self, given: "Choice") -> str:
        """Those that a user has to add."""
        pairs = zip(self._fields[:3], self, given, strict=False)
        return " ".join(f"--{name} {own}" for name, own, old in pairs if own and own != old)

    def within(self, outer: "Choice") -> "Choice":
        columns, unit = self.columns or outer.columns, self.unit or outer.unit
        return Choice(columns, unit, self.key or outer.key, self.doubt + outer.doubt)


class Ambiguous(ValueError):
    """A file does not say which of some choices is meant. With ``alone``, the only plausible one
    may be taken."""

    def __init__(self, cause: str, choices: Iterable[Choice], alone: bool = False) -> None:
        super().__init__(cause)
        self.choices, self.alone = list(choices), alone
