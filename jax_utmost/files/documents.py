"""TOML, YAML, JSON and XML files as plain trees of dicts, lists and scalars."""

from __future__ import annotations

import itertools
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jax_utmost.files.text import MEGABYTE, parsing, read_text

SUFFIXES = {".toml": "TOML", ".yaml": "YAML", ".yml": "YAML", ".json": "JSON", ".xml": "XML"}
LIMITS = {"TOML": 5 * MEGABYTE, "YAML": MEGABYTE, "JSON": 20 * MEGABYTE, "XML": 5 * MEGABYTE}
MAX_DEPTH = 32
# Counted with every YAML alias spelled out.
MAX_ENTRIES = 2_000_000


def read_document(path: Path, as_text: bool = False) -> Any:
    """With ``as_text``, YAML scalars stay as they were typed, so that an id like 0x6a00 does."""
    kind = SUFFIXES.get(path.suffix.lower())
    if kind is None:
        path.stat()
        raise ValueError("the name must end in .toml, .yaml or .json")
    text = read_text(path, LIMITS[kind])
    brackets = (1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", text))
    if kind != "XML" and max(itertools.accumulate(brackets), default=0) > 4 * MAX_DEPTH:
        raise ValueError(f"the file is nested too deeply: the limit is {MAX_DEPTH} levels")
    with parsing(kind):
        if kind == "TOML":
            tree = tomllib.loads(text)
        elif kind == "JSON":
            tree = json.loads(text, object_pairs_hook=_without_repeats)
        else:
            tree = _xml(text) if kind == "XML" else _yaml(text, as_text)
    _entries(tree, 0, {})
    return tree


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in pairs:
        if key in tree:
            raise ValueError(f"the key {key!r} is given twice")
        tree[key] = value
    return tree


def _yaml(text: str, as_text: bool) -> Any:
    from ruamel.yaml import YAML

    # OpenCV writes a directive that is not YAML.
    text = re.sub(r"\A%YAML:.*", "", text)
    documents = [
        each for each in YAML(typ="base" if as_text else "safe", pure=True).load_all(text) if each
    ]
    if len(documents) != 1:
        raise ValueError(f"it must hold one document, and holds {len(documents)}")
    return documents[0]


def _xml(text: str) -> Any:
    from defusedxml.ElementTree import fromstring

    def tree(element: Any) -> Any:
        children: dict[str, list[Any]] = {}
        for child in element:
            children.setdefault(child.tag.rpartition("}")[2], []).append(tree(child))
        content = (element.text or "").strip()
        entries = element.attrib | {
            tag: found if len(found) > 1 else found[0] for tag, found in children.items()
        }
        return entries | ({"value": content} if content else {}) if entries else content

    root = fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    return {root.tag.rpartition("}")[2]: tree(root)}


def _entries(tree: Any, depth: int, counted: dict[int, int]) -> int:
    if not isinstance(tree, dict | list):
        return 1
    if depth >= MAX_DEPTH:
        raise ValueError(f"the file is nested too deeply: the limit is {MAX_DEPTH} levels")
    if id(tree) not in counted:
        children = tree.values() if isinstance(tree, dict) else tree
        counted[id(tree)] = 1 + sum(_entries(child, depth + 1, counted) for child in children)
    if counted[id(tree)] > MAX_ENTRIES:
        raise ValueError(f"the file is too large: it expands to more than {MAX_ENTRIES:,} entries")
    return counted[id(tree)]
