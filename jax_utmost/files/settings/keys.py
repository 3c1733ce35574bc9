"""Tables of keys, in which a mistyped one is an error."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, Self

import pydantic

from jax_utmost.common.types import Tree

FORMAT_VERSION = 1


def refuse_unknown(kind: str, names: Iterable[object], known: Iterable[str]) -> None:
    choices = list(known)
    for name in names:
        if name not in choices:
            close = difflib.get_close_matches(str(name).lower(), choices, 1) or [
                c for c in choices if str(name).lower().startswith(c)
            ]
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
            raise ValueError(f"unknown {kind} {name!r}: {hint}")


class Keys(pydantic.BaseModel):
    """A table of a file, in which a mistyped key is an error."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, tree: object) -> object:
        if not isinstance(tree, Mapping):
            raise ValueError("expected a table of keys and values")
        version = tree.get("version")
        if "version" in cls.model_fields and isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"format version {version} is newer than this release reads ({FORMAT_VERSION}): "
                "upgrade jax-utmost"
            )
        refuse_unknown(
            "key", tree, (field.alias or name for name, field in cls.model_fields.items())
        )
        return dict(tree)

    @classmethod
    def of(cls, tree: object) -> Self:
        try:
            return cls.model_validate(tree)
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            if first["type"] == "missing":
                raise ValueError(f"the key {place!r} is missing") from None
            if first["type"] == "value_error":
                raise ValueError(f"{place}: " * bool(place) + str(first["ctx"]["error"])) from None
            wanted = first["msg"].removeprefix("Input ")
            raise ValueError(f"{place} {wanted}, not {repr(first['input'])[:60]}") from None


def indexed(name: str, table: dict[Any, Tree] | None) -> dict[int, Any] | None:
    """A table whose keys are sensors' indices, which TOML and JSON can only write as text."""
    if table is None:
        return None
    if not all(str(key).removeprefix("-").isdecimal() for key in table):
        raise ValueError(f"the keys of {name} must be sensors' indices, from 0")
    return {int(key): value for key, value in table.items()}
