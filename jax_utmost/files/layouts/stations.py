"""Seismic station files, whose fields stand in fixed columns and may run together.

Each is read by a Fortran format: the one on its first line, or else the known one that suits most
of its lines. Every other line that looks like a station gets a note.
"""

import re
from typing import NamedTuple

from jax_utmost.files.formats.table import Row, Sheet


class Format(NamedTuple):
    program: str  # that writes it
    fortran: str
    # A letter for each field: n the name, d degrees, m minutes, h the hemisphere, z the elevation
    # in metres, and - one that is skipped. The latitude comes first.
    fields: str
    blank_letters: bool = False  # whether the hemispheres may be left out, for north and west


# HYPO71 has SEISAN's columns, but two decimals where the point is left out.
SEISAN = Format("SEISAN or HYPO71", "a6,i2,f5.3,a1,i3,f5.3,a1,i4", "ndmhdmhz")
KNOWN = (
    SEISAN,
    Format("VELEST", "a4,f7.4,a1,1x,f8.4,a1,1x,i5", "ndhdhz"),
    Format("Hypoinverse", "a5,1x,a9,i2,1x,f7.4,a1,i3,1x,f7.4,a1,i4", "n-dmhdmhz", True),
    Format("Hypoinverse", "a4,a1,i2,1x,f5.2,a1,i3,1x,f5.2,a1,i4", "n-dmhdmhz"),
    Format("SIMULPS", "a6,i2,a1,f5.2,i4,a1,f5.2,i5", "ndhmdhmz"),
)
_DESCRIPTOR = re.compile(r"(\d{0,2})([aifx])(\d{0,2})(?:\.(\d))?")
# Two angles with their hemispheres, in whatever columns.
_POSITION = re.compile(r"\d[\d. ]{3,9}[NS][ -]{0,3}\d[\d. ]{3,10}[EW]")
_GLUED = re.compile(r"(?:\d{4}|[A-Z]\d\d)(?:\.\d+|\d{2,3})[NS]")


class _Field(NamedTuple):
    kind: str
    columns: slice
    decimals: int


class _Station(NamedTuple):
    name: str
    place: tuple[float, float, float]
    assumed: set[str]  # what its line leaves open


def _fields(fortran: str) -> list[_Field]:
    found, at = [], 0
    for each in fortran.lower().replace(" ", "").split(","):
        if not (match := _DESCRIPTOR.fullmatch(each)):
            break
        repeats, kind, width, decimals = match.groups()
        for _ in range(int(repeats or 1)):
            columns = slice(at, at := at + int(width or 1))
            found += [_Field(kind, columns, int(decimals or 0))] if kind != "x" else []
    return found


def _stated(line: str) -> Format | None:
    if not (match := re.match(r"\s*\((\s*\d*[axAX][\d\s,.aifxAIFX]*[fF]\d.*?)\)", line)):
        return None
    kinds = "".join(each.kind for each in _fields(match[1]))
    for pattern, fields in (
        ("afafa[if]", "ndhdhz"),
        ("aifaifa[if]", "ndmhdmhz"),
        ("aiafiaf[if]", "ndhmdhmz"),
    ):
        if re.match(pattern, kinds):
            return Format("its own", match[1], fields)
    raise ValueError(
        f"the Fortran format ({match[1][:80]}) is not that of a name, two angles and an "
        "elevation: copy the stations into a CSV file with the columns name,lat,lon,altitude"
    )


def _station(line: str, form: Format, fields: list[_Field]) -> _Station | None:
    line, assumed = line.replace("\t", " ").ljust(fields[-1].columns.stop + 1), set()
    parts: dict[str, list[float]] = {"d": [], "m": [], "z": []}
    name, letters = "", ""
    covered = {k for each in fields for k in range(each.columns.start, each.columns.stop)}
    if any(
        line[k] != " "
        for k in range(fields[0].columns.stop, fields[-1].columns.start - 1)
        if k not in covered
    ):
        return None
    for role, (kind, columns, decimals) in zip(form.fields, fields, strict=True):
        text = line[columns]
        if role == "z" and form.program != "Hypoinverse":  # whose next field follows at once
            # Many programs write an elevation wider than its columns, or with decimals.
            begins = columns.start - (columns.start - 1 not in covered)
            whole = re.match(r" *-?\d+(?:\.\d*)?(?![^ ])", line[begins:])
            text = whole[0] if whole and text.strip() and abs(float(whole[0])) < 12e3 else text
        if role == "n":
            name = text.strip()
        elif role == "h":
            letters += text.upper()
        elif role != "-":
            if not re.fullmatch(r" *[-+]?(?:\d+\.?\d*|\.\d+)? *", text):
                return None
            implied = kind == "f" and "." not in text and role != "z"
            assumed |= {"point"} if implied and text.strip() else set()
            parts[role].append(float(text.strip() or 0) / 10 ** (decimals * implied))
    if not name or name[0] in "#%*!" or not re.fullmatch("[NS ][EW ]", letters):
        return None
    if " " in letters and not (form.blank_letters and line.count(".") >= 2):
        return None
    assumed |= {"letters"} if " " in letters else set()
    angles, minutes = parts["d"], parts["m"] or [0, 0]
    if max(minutes) > 60 or min(minutes) < 0 or abs(angles[0]) > 90 or abs(angles[1]) > 360:
        return None
    if any(
        angle < 0 and (minute or letter not in "NE")
        for angle, minute, letter in zip(angles, minutes, letters, strict=True)
    ):
        return None
    signs = -1 if letters[0] == "S" else 1, 1 if letters[1] == "E" else -1
    latitude, longitude = (s * (a + m / 60) for s, a, m in zip(signs, angles, minutes, strict=True))
    # SEISAN has no room for the sign of an elevation below -999 m, and puts it in the first column.
    below = form.program == SEISAN.program and line[0] == "-"
    height = -abs(parts["z"][0]) if below else parts["z"][0]
    return _Station(
        name[below:].strip(), (latitude, (longitude + 180) % 360 - 180, height), assumed
    )


def _read(lines: dict[int, str], form: Format) -> dict[int, _Station]:
    fields = _fields(form.fortran)[: len(form.fields)]
    found: dict[int, _Station] = {}
    letter = fields[form.fields.index("h")].columns.start
    for number, line in lines.items():
        station = _station(line, form, fields)
        # An editor may have taken the blanks off the front of a line, or a name is too long.
        for shift in (1, 2, 3, -1, -2) if not station else ():
            if line[letter - shift : letter - shift + 1] in ("N", "S"):
                moved = " " * shift + line if shift > 0 else line[-shift:]
                if station := _station(moved, form, fields):
                    name = line[: fields[0].columns.stop - shift].strip()
                    station = None if name[0] in "#%*!" else station._replace(name=name)
                    break
        found |= {number: station} if station else {}
    return found


def _outline(line: str) -> str:
    return re.sub(r"[^\d.]", "a", re.sub(r"[\d ]", "0", line))


def _looks_alike(line: str, outlines: set[str]) -> bool:
    """By its hemispheres, or by where its digits, points and letters stand."""
    own = _outline(line)[6:]
    return bool(_POSITION.search(line)) or any(
        sum(map(str.__eq__, own, each)) >= 0.85 * len(each)
        and own.count(".") <= each.count(".") + 1
        for each in outlines
        if re.search("[A-Za-z]", line) and line.count(".")
    )


def stations_in(text: str) -> tuple[Sheet, list[str]] | None:
    """As a table, with notes. None if this is no such file."""
    every = {k: x.rstrip() for k, x in enumerate(text.split("\n"), 1) if x.strip()}
    first = next((x for x in every.values() if x.lstrip()[0] not in "#%!"), "")
    stated = _stated(first)
    lines = {k: x for k, x in every.items() if 12 < len(x) < 300 and x is not (stated and first)}
    if not stated:
        lines = {k: x for k, x in lines.items() if not re.search(r"[,;]|^.{0,22}\t", x[:40])}
    has_settings = "RESET TEST" in text
    known = [x._replace(blank_letters=True) if x is SEISAN and has_settings else x for x in KNOWN]
    sample = dict(list(lines.items())[:300])
    form = stated or max(known, key=lambda each: len(_read(sample, each)))
    glued = sum(bool(_POSITION.search(x) and _GLUED.search(x)) for x in sample.values())
    if not (stated or glued > 1 or len(_read(sample, form)) > 1):
        return None
    found, notes = _read(lines, form), []
    pointless = {k: lines[k] for k, each in found.items() if "point" in each.assumed}
    if pointless and form.program == SEISAN.program:
        other = _read(pointless, form._replace(fortran=form.fortran.replace(".3", ".2")))
        is_hypo71 = len(other) == len(pointless) == len(found) > 3
        found |= other if is_hypo71 else {}
        how = "two decimals, as HYPO71" if is_hypo71 else "three decimals, as SEISAN"
        notes.append(f"minutes without a point, in {len(pointless):,} lines, have {how} takes them")
    if blank := sum("letters" in each.assumed for each in found.values()):
        notes.append(f"a blank hemisphere, in {blank:,} lines, is taken as north or west")
    outlines = {_outline(lines[k])[6:30] for k in list(found)[:20]}
    lost = [k for k, x in every.items() if k not in found and _looks_alike(x, outlines)]
    in_error = [k for k in lost if every[k].lstrip()[0] not in "#%*!"]
    if len(in_error) >= len(found):
        if not (stated or glued):
            return None
        example = f", such as line {in_error[0]}, {every[in_error[0]][:50]!r}" if in_error else ""
        raise ValueError(
            "this is a station file with fixed-width columns, but its lines are not in the format "
            f"({form.fortran}){example}: copy it into a CSV file with the columns "
            "name,lat,lon,altitude"
        )
    if lost:
        notes.append(
            f"{len(lost):,} of {len(lost) + len(found):,} lines that look like stations are left "
            f"out, as comments or for not being in the format ({form.fortran})"
        )
        notes += [f"line {k} is left out: {every[k][:60]!r}" for k in lost]
    rows = [Row(0, ["name", "latitude", "longitude", "altitude [m]"])]
    rows += [Row(number, [each.name, *each.place]) for number, each in found.items()]
    return Sheet(rows, None, "", "fixed-width line"), notes
