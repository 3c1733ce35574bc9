"""TOML, YAML, JSON and XML files as plain trees of dicts, lists and scalars."""

import itertools
import json
import re
import tomllib
import zipfile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from jax_utmost.common.types import Tree
from jax_utmost.files.formats.text import MEGABYTE, TooLarge, decoded, parsing, read_text

SUFFIXES = {".toml": "TOML", ".yaml": "YAML", ".yml": "YAML", ".json": "JSON", ".geojson": "JSON"}
SUFFIXES |= dict.fromkeys((".xml", ".kml", ".kmz", ".gpx", ".launch"), "XML")
LIMITS = {"TOML": 5 * MEGABYTE, "YAML": MEGABYTE, "JSON": 20 * MEGABYTE, "XML": 20 * MEGABYTE}
MAX_DEPTH = 32
# Counted with every YAML alias spelled out.
MAX_ENTRIES = 2_000_000
# Of those, the ones that merge keys bring in, which the parser has to copy.
MAX_MERGED = 200_000

_TOO_DEEP = f"the file is nested too deeply: the limit is {MAX_DEPTH} levels"
_TOO_MANY = f"the file is too large: it expands to more than {MAX_ENTRIES:,} entries"
_TOO_MERGED = f"the file is too large: its merge keys bring in more than {MAX_MERGED:,} entries"
# Python's TOML parser takes the square of a dotted key's length.
_QUOTED = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")
_DOTTED = re.compile(rf"\.(?:[ \t]*+[\w-]++[ \t]*+\.){{{MAX_DEPTH}}}")


def kind_of(path: Path) -> str | None:
    """By the last suffix that tells, so that anchors.yaml.sample is YAML."""
    for suffix in map(str.lower, reversed(path.suffixes)):
        if suffix in SUFFIXES or suffix in (".csv", ".tsv", ".xlsx", ".npy", ".npz", ".mat"):
            return SUFFIXES.get(suffix)
    return None


def read_document(path: Path, as_text: bool = False, kind: str | None = None) -> Tree:
    """With ``as_text``, YAML scalars stay as they were typed, so that an id like 0x6a00 does."""
    kind = kind or kind_of(path)
    if kind is None:
        path.stat()
        raise ValueError("the name must end in .toml, .yaml or .json")
    text = _unzipped(path) if path.suffix.lower() == ".kmz" else read_text(path, LIMITS[kind])
    brackets = (1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", text))
    if kind != "XML" and max(itertools.accumulate(brackets), default=0) > 4 * MAX_DEPTH:
        raise TooLarge(_TOO_DEEP)
    if kind == "TOML" and _DOTTED.search(_QUOTED.sub("x", text)):
        raise TooLarge(_TOO_DEEP)
    with parsing(kind):
        if kind == "TOML":
            tree = tomllib.loads(text)
        elif kind == "JSON":
            tree = json.loads(text, object_pairs_hook=_without_repeats)
        else:
            tree = _xml(text) if kind == "XML" else _yaml(text, as_text)
    _entries(tree, 0, {})
    return tree


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    tree: dict[str, object] = {}
    for key, value in pairs:
        if key in tree:
            raise ValueError(f"the key {key!r} is given twice")
        tree[key] = value
    return tree


def _unzipped(path: Path) -> str:
    """The KML in a KMZ file."""
    with parsing("KMZ"), zipfile.ZipFile(path) as archive:
        entries = [each for each in archive.infolist() if each.filename.lower().endswith(".kml")]
        if not entries:
            raise ValueError("it holds no .kml file")
        with archive.open(entries[0]) as file:
            return decoded(file.read(LIMITS["XML"] + 1), LIMITS["XML"])


def _check_aliases(events: Any) -> None:
    """Count what aliases and merge keys spell out, before anything is built."""
    sizes: dict[str, int] = {}
    opened: list[tuple[str, int]] = []  # each open collection's anchor, and the count before it
    count = merged = 0
    merging = None  # the depth of the merge key whose value is being read
    for event in events:
        kind = type(event).__name__
        size = sizes.get(event.anchor, 1) if kind == "AliasEvent" else 1
        count, merged = count + size * ("End" not in kind), merged + size * (merging is not None)
        if kind in ("MappingStartEvent", "SequenceStartEvent"):
            opened.append((event.anchor, count - 1))
        elif kind in ("MappingEndEvent", "SequenceEndEvent"):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        if kind == "ScalarEvent" and event.value == "<<":
            merging = merging or len(opened)
        elif merging is not None and len(opened) <= merging:
            merging = None
        if count > 2 * MAX_ENTRIES or merged > MAX_MERGED:
            raise TooLarge(_TOO_MANY if merged <= MAX_MERGED else _TOO_MERGED)
        if len(opened) > MAX_DEPTH:
            raise TooLarge(_TOO_DEEP)


def _yaml(text: str, as_text: bool) -> Tree:
    import yaml as libyaml
    from ruamel.yaml import YAML, constructor

    class AsTyped(constructor.SafeConstructor):
        def construct_non_recursive_object(self, node: Any, tag: str | None = None) -> Tree:
            own = {"mapping": "map", "sequence": "seq"}.get(node.id)
            return (
                super().construct_non_recursive_object(node, f"tag:yaml.org,2002:{own}")
                if own
                else node.value
            )

    # OpenCV writes a directive that is not YAML.
    text, reader = re.sub(r"\A%YAML:.*", "", text), YAML(typ="safe", pure=True)
    try:
        # This parser is twenty times as fast, but it is for YAML 1.1, and so it only counts.
        _check_aliases(libyaml.parse(text, getattr(libyaml, "CBaseLoader", libyaml.BaseLoader)))
    except libyaml.YAMLError:
        _check_aliases(YAML(typ="safe", pure=True).parse(text))
    if as_text:
        reader.Constructor = AsTyped
    documents = [each for each in reader.load_all(text) if each]
    if len(documents) != 1:
        raise ValueError(f"it must hold one document, and holds {len(documents)}")
    return documents[0]


def _xml(text: str) -> Tree:
    from defusedxml.ElementTree import fromstring

    def tree(element: Element) -> object:
        children: dict[str, list[object]] = {}
        for child in element:
            children.setdefault(child.tag.rpartition("}")[2], []).append(tree(child))
        content = (element.text or "").strip()
        entries = element.attrib | {
            tag: found if len(found) > 1 else found[0] for tag, found in children.items()
        }
        return entries | ({"value": content} if content else {}) if entries else content

    root = fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    return {root.tag.rpartition("}")[2]: tree(root)}


def _entries(tree: object, depth: int, counted: dict[int, int]) -> int:
    if not isinstance(tree, dict | list):
        return 1
    if depth >= MAX_DEPTH:
        raise TooLarge(_TOO_DEEP)
    if id(tree) not in counted:
        children = tree.values() if isinstance(tree, dict) else tree
        counted[id(tree)] = 1 + sum(_entries(child, depth + 1, counted) for child in children)
    if counted[id(tree)] > MAX_ENTRIES:
        raise TooLarge(_TOO_MANY)
    return counted[id(tree)]
