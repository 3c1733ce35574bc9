"""Finding named points in a YAML, JSON, TOML or XML tree."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax_utmost.common.types import Cell, Tree
from jax_utmost.files.formats import table
from jax_utmost.files.layouts import headers
from jax_utmost.files.layouts.choices import POSSIBLE, Ambiguous, Choice
from jax_utmost.files.layouts.headers import Coordinate
from jax_utmost.files.layouts.points_table import Points, Rows, is_length, matches, refuse_unmatched

_POSITION = re.compile(
    r"pos|position|location|loc|coordinates?|coords?|xyz|point|translation|value|pose|geometry|"
    r"origin|cent(?:re|er)|transform"
)


class _Point(NamedTuple):
    cells: list[Cell]
    axes: list[Coordinate]
    name: str = ""
    keys: tuple[str, ...] = ()  # of the coordinates, and then of its other numbers


class _Group(NamedTuple):
    path: str
    members: list[tuple[str, Tree]]  # each one's own name, and its tree
    unit: str | None


def _is_scalar(tree: object) -> bool:
    return isinstance(tree, str | int | float) and not isinstance(tree, bool)


def _unit_in(key: Cell) -> str | None:
    last = headers.words(key)[1:][-1:]
    return last[0] if last and last[0] in headers.METRES else None


def _stated_unit(tree: dict[Any, Tree]) -> str | None:
    keys = ["unit"], ["units"], ["length", "unit"], ["length", "units"]
    return next(
        (str(value).lower() for key, value in tree.items() if headers.words(key) in keys), None
    )


def _with_unit(point: _Point, unit: str | None) -> _Point:
    return point._replace(axes=[each._replace(unit=each.unit or unit) for each in point.axes])


def _is_pose(rows: list[Tree]) -> bool:
    """Whether it is a 4 x 4 matrix of a rotation and a position."""
    square = len(rows) == 4 and all(isinstance(row, list) and len(row) == 4 for row in rows)
    return square and [table.number(str(each), ".") for each in rows[3]] == [0, 0, 0, 1]


def with_matrices(tree: Tree) -> Tree:
    """OpenCV's matrices as lists: of a position's numbers, or of rows with a position in each."""
    if isinstance(tree, list):
        return [with_matrices(each) for each in tree]
    if not isinstance(tree, dict):
        return tree
    if not ({"rows", "cols", "data"} <= set(tree) and isinstance(tree["data"], str | list)):
        return {key: with_matrices(each) for key, each in tree.items()}
    data = tree["data"].split() if isinstance(tree["data"], str) else tree["data"]
    count, width = (table.number(str(tree[key]), ".") for key in ("rows", "cols"))
    # With several channels, as in dt: 3f, each entry is a position.
    channels = re.match(r'"?([23])', str(tree.get("dt")))
    if not (
        count
        and width
        and count * width * int(channels[1] if channels else 1) == len(data)
        and width >= 1
    ):
        raise ValueError(f"a matrix of {tree['rows']} x {tree['cols']} has {len(data)} numbers")
    step = int(channels[1] if channels else width)
    rows = [data[first : first + step] for first in range(0, len(data), step)]
    if 1 in (len(rows), step):
        return data
    return [list(each) for each in zip(*rows, strict=False)] if len(rows) < 4 <= step else rows


def _point(tree: Tree, columns: str | None) -> _Point | None:
    if isinstance(tree, str):
        tree = (
            re.split(r"\s*[,;]\s+|\s+|;", tree.strip("()[] "))
            if " " in tree.strip()
            else tree.strip("()[]").split(",")
        )
    if isinstance(tree, list):
        if _is_pose(tree):
            return _point([row[3] for row in tree[:3]], None)
        if len(tree) > (200 if columns else 4) or not all(map(_is_scalar, tree)) or not tree:
            return None
        name, cells = (
            ("", tree) if is_length(tree[0]) or len(tree) < 3 else (str(tree[0]), tree[1:])
        )
        if columns and re.fullmatch(r"(\w+=)?\d+(,(\w+=)?\d+)+", str(columns)):
            found = headers.chosen_columns(columns, [])
            return (
                _Point([tree[i] for i in found], list(found.values()), name)
                if max(found) < len(tree)
                else None
            )
        if len(cells) in (2, 3) and all(map(is_length, cells)):
            numbers = tuple(map(str, range(len(tree) - len(cells) + 1, len(tree) + 1)))
            return _Point(
                cells, [Coordinate(axis, None) for axis in "xyz"[: len(cells)]], name, numbers
            )
        return None
    if not isinstance(tree, dict):
        return None
    if tree.get("type") == "Point" and (inner := _point(tree.get("coordinates"), None)):
        cells = [*inner.cells[1::-1], *inner.cells[2:]]
        return _Point(cells, [Coordinate(axis, None) for axis in ("lat", "lon", "z")[: len(cells)]])
    name = next(
        (table.as_text(v) for k, v in tree.items() if headers.is_name(k) and _is_scalar(v)), ""
    )
    keys = [key for key, value in tree.items() if not isinstance(value, dict | list)]
    try:
        chosen = headers.chosen_columns(columns, keys) if columns else None
        # A number among the columns counts in a list, and not among keys.
        if (
            chosen
            and columns
            and any(each.rpartition("=")[2].isdecimal() for each in columns.split(","))
        ):
            chosen = (
                chosen
                if max(chosen) < len(keys) and all(is_length(tree[keys[i]]) for i in chosen)
                else None
            )
    except ValueError:
        chosen = None
    if found := chosen or headers.coordinates(keys) or {}:
        spare = [
            i
            for i, key in enumerate(keys)
            if i not in found
            and _is_scalar(tree[key])
            and is_length(tree[key])
            and not headers.is_name(key)
        ]
        labels = tuple(headers.label(keys[i], i) for i in (*found, *spare))
        point = _Point([tree[keys[i]] for i in found], list(found.values()), name, labels)
        return _with_unit(point, _stated_unit(tree))
    # A position by that name comes before an origin, which may be the frame's.
    for key, value in sorted(tree.items(), key=lambda item: "origin" in str(item[0]).lower()):
        if _POSITION.fullmatch((headers.words(key) or [""])[0]) and (
            inner := _point(value, columns)
        ):
            return _with_unit(inner._replace(name=name), _unit_in(key) or _stated_unit(tree))
    return None


def _groups(tree: Tree, path: str, unit: str | None, columns: str | None) -> Iterator[_Group]:
    """Every collection of which at least half are points."""

    def mostly_points(members: list[tuple[str, Tree]]) -> bool:
        some = members[:: 1 + len(members) // 200]
        return len(some) > 1 and 2 * sum(_point(x, columns) is not None for _, x in some) >= len(
            some
        )

    if isinstance(tree, list):
        members = [("", each) for each in tree]
        if mostly_points(members) or (len(tree) == 1 and _point(tree[0], columns)):
            yield _Group(path, members, unit)
            return
        children = [(str(index), each) for index, each in enumerate(tree)]
    elif isinstance(tree, dict):
        unit = _stated_unit(tree) or unit
        children = [(str(key), each) for key, each in tree.items()]
        lists = [
            key
            for key, each in children
            if isinstance(each, list) and each and all(map(_is_scalar, each))
        ]
        if found := headers.coordinates([*lists]):
            if len({len(tree[lists[index]]) for index in found}) > 1:
                raise ValueError(
                    f"the lists {', '.join(lists[index] for index in found)} differ in length"
                )
            even = [key for key in lists if len(tree[key]) == len(tree[lists[min(found)]])]
            yield _Group(
                path,
                [
                    ("", dict(zip(even, row, strict=True)))
                    for row in zip(*(tree[k] for k in even), strict=True)
                ],
                unit,
            )
            return
        nested = [
            (key, each)
            for key, each in children
            if isinstance(each, dict | list) or _point(each, columns)
        ]
        numbered = [
            (stem, members)
            for stem, members in _numbered(children).items()
            if mostly_points(members)
        ]
        rest = [
            key
            for key, each in nested
            if _point(each, columns) and not any(key in dict(m) for _, m in numbered)
        ]
        # Beside numbered keys, a point such as start_position is not one of the sensors.
        alike = (not numbered and len(rest) == len(nested)) or (
            len(numbered) > 1
            and not rest
            and not any(re.search("[a-z]{3}", stem) for stem, _ in numbered)
        )
        if mostly_points(nested) and (
            alike or (rest and re.search(headers.SENSOR_WORDS, path.rpartition(".")[2].lower()))
        ):
            yield _Group(path, nested, unit)
            return
        for stem, members in numbered:
            own = path if stem == "#" else f"{path}.{stem}".lstrip(".")
            yield _Group(own, members, _unit_in(stem) or unit)
        children = [
            (key, each) for key, each in children if not any(key in dict(m) for _, m in numbered)
        ]
    else:
        return
    for key, each in children:
        yield from _groups(each, f"{path}.{key}".lstrip("."), _unit_in(key) or unit, columns)


def _numbered(children: list[tuple[str, Tree]]) -> dict[str, list[tuple[str, Tree]]]:
    """Keys that differ only in a number, by their stem. anchor0_x and anchor0_y make one point."""
    stems: dict[str, dict[str, Tree]] = {}
    for key, value in children:
        parts = re.fullmatch(r"(.*\d)[_.\-/ ]?(\D+)", key[:200])
        if parts and _is_scalar(value) and headers.coordinate(parts[2]):
            stems.setdefault(re.sub(r"\d+", "#", parts[1]), {}).setdefault(parts[1], {})[
                parts[2]
            ] = value
        elif re.search(r"\d", key):
            stems.setdefault(re.sub(r"0x[0-9a-f]+|\d+", "#", key.lower()), {})[key] = value
    return {stem: list(members.items()) for stem, members in stems.items()}


def find_points(tree: Tree, wanted: Rows, choice: Choice) -> Points:
    columns, key, where = choice.columns, choice.key, wanted.where
    groups = list(_groups(tree, "", None, columns))
    if not groups:
        raise ValueError(
            "no positions were found: it needs a list of [x, y, z], or entries with x, y and z. "
            "Name other keys with --columns"
        )
    if key is not None:
        chosen = [each for each in groups if key == each.path] or [
            each for each in groups if key in each.path.split(".")
        ]
    else:
        chosen = [
            each for each in groups if re.search(headers.SENSOR_WORDS, each.path.lower())
        ] or groups
    if len(chosen) != 1:
        cause = (
            "several lists could be the sensors"
            if chosen
            else f"there are no positions under {key!r}"
        )
        keys = (Choice(key=each.path) for each in chosen or groups)
        raise Ambiguous(cause, keys, alone=bool(chosen))
    path, members, unit = chosen[0]
    points = Points([], [], [], [], f"key {path}" if path else "the top level", [], [])
    if where:
        fields = [
            {"name": name} | (each if isinstance(each, dict) else {}) for name, each in members
        ]
        refuse_unmatched(fields, where)
        members = [each for each, own in zip(members, fields, strict=True) if matches(own, where)]
    wanted.check(len(members))
    for index, (name, member) in enumerate(members):
        place = f"entry {name or index + 1}" + (f" of {path}" if path else "")
        point = _point(member, columns)
        if point is None:
            raise ValueError(f"{place} is not a position of two or three numbers")
        axes = _with_unit(point, unit).axes
        if points.axes and [each[:2] for each in axes] != [each[:2] for each in points.axes]:
            raise ValueError(f"{place} has other coordinates or units than the first entry")
        if len(axes) == 2 and not (columns or index):
            spare = filter(headers.may_be_length, point.keys[2:6])
            others = [Choice(",".join([*point.keys[:2], each]), doubt=POSSIBLE) for each in spare]
            points = points._replace(others=others)
        points.axes[:], points.labels[:] = axes, point.keys[: len(axes)] or "123"[: len(axes)]
        points.names.append(point.name or name)
        points.cells.append(point.cells)
        points.places.append(place)
    return points
