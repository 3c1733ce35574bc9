"""Bytes to text, within limits."""

import codecs
import contextlib
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from jax_utmost.files.formats.inputs import announce

MEGABYTE = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TooLarge(ValueError):
    """A file is past a stated limit."""


# The options that settle how a table is read.
_OPTIONS = r"--(columns|unit|key|decimal|delimiter|where)"


def with_prefix(advice: str, prefix: str) -> str:
    """For a command that reads several files, and so has options such as --sensors-unit."""
    return re.sub(_OPTIONS, rf"--{prefix}-\1", advice)


@contextlib.contextmanager
def as_keys(within: str = "") -> Iterator[None]:
    """Where one file names another, a key settles an ambiguity and not an option."""
    try:
        yield
    except ValueError as error:
        message = re.sub(rf"(?<=[ ]){_OPTIONS} (?!with )(\S+)", r'\1 = "\2"', str(error))
        message = re.sub(_OPTIONS, r"the key \1", message)
        raise ValueError(message + within * (message != str(error))) from None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Every reader works within this, which names the file in any error about it."""
    try:
        announce(path)
        yield
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error
    except ValueError as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"{path}: {error}") from error


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one plain error."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError, TooLarge, MemoryError):
        raise
    except RecursionError:
        raise ValueError(f"this {kind} file is nested too deeply") from None
    except Exception as error:
        raise ValueError(
            f"not a valid {kind} file: {' '.join(str(error).split())[:300]}"
        ) from error


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLarge(f"the file is too large: the limit for its kind is {limit // MEGABYTE:,} MB")


def check_archive(path: Path, kind: str, limit: int) -> None:
    """Refuse a zip file by its unpacked size."""
    with parsing(kind), zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    check_size(size, limit)


def read_text(path: Path, limit: int) -> str:
    """The text of a file in any common encoding, with plain line ends."""
    with path.open("rb") as file:
        return decoded(file.read(limit + 1), limit)


def decoded(data: bytes, limit: int) -> str:
    check_size(len(data), limit)
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("this is not a text file: save it as CSV, XLSX, YAML or JSON")
    if not text.strip():
        raise ValueError("the file is empty")
    return text


def _cyrillic_or_chinese(data: bytes) -> str | None:
    """A few names are too little text for statistics, but these two code pages have clear marks."""
    if re.search(
        rb"[A-Za-z]{2}[\xc0-\xff]{1,2}[a-z]|(?<![\x80-\xff])[\xc0-\xff][a-z]{2}", data[:100_000]
    ):
        return None  # accents inside Latin words
    runs = re.findall(rb"[\x80-\xff]+", data[:100_000])
    words = [run.decode("cp1251", "replace").strip("°№«»–—\xa0") for run in runs]
    russian = all(re.fullmatch("[А-ЯЁІЇЄ]*|[А-ЯЁІЇЄ]?[а-яёіїє]*", word) for word in words)
    if russian and any(re.search("[аеиоуыэюя].|.[аеиоуыэюя]", word.lower()) for word in words):
        return data.decode("cp1251", "replace")
    with contextlib.suppress(UnicodeDecodeError):
        text = data.decode("gbk")
        # The 3,755 commonest characters, and the punctuation.
        codes = [each.encode("gbk") for each in re.findall("[^\0-\x7f]", text[:100_000])]
        common = sum(
            min(code) > 0xA0 and (code[0] < 0xA4 or 0xAF < code[0] < 0xD8) for code in codes
        )
        korean = len(codes) > 20 and max(codes)[0] < 0xC9
        if common >= 0.8 * len(codes) > 0 and not korean:
            return text
    return None


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            with parsing(encoding):
                return data.decode(encoding)
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    wide = max(even, odd) > len(data[:4000]) / 4
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode(("utf-16-be" if even > odd else "utf-16-le") if wide else "utf-8")
    mixed = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[^\0-\x7f]", mixed)) > 3 * len(stray.findall(mixed)):
        # UTF-8 into which a few characters of Western Windows were pasted.
        return stray.sub(lambda one: bytes([ord(one[0]) % 256]).decode("cp1252", "replace"), mixed)
    if known := _cyrillic_or_chinese(data):
        return known
    from charset_normalizer import from_bytes

    # A few accents tell little, and then Western Windows is by far the likeliest.
    western = data.decode("cp1252", errors="replace")
    sample = western[:100_000]
    if not any(
        not (a + b + c).isascii() and min(a, b, c) > "\x7f"
        for a, b, c in zip(sample, sample[1:], sample[2:], strict=False)
    ):
        return western
    guess = from_bytes(data).best()
    return str(guess) if guess and not guess.encoding.startswith("utf_") else western
