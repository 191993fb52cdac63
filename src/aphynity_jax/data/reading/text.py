"""CSV, TSV and whitespace tables, plain or gzipped."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

from aphynity_jax.data.reading import limits
from aphynity_jax.data.reading.cells import comment_mark, is_value
from aphynity_jax.data.reading.options import SEPARATORS, Options
from aphynity_jax.data.reading.rows import NumberedRow, build_table
from aphynity_jax.data.reading.table import Table
from aphynity_jax.errors import AphynityError

# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A byte-order mark in the middle, where files were joined, and the end mark of DOS.
_INVISIBLE = "\ufeff\x1a"


def read_text(path: Path, options: Options) -> Table:
    label = str(path)
    limits.check_limit(label, path.stat().st_size, limits.MAX_TEXT_BYTES, "bytes of text")
    encoding = _survey(path, options.encoding)
    with _open_text(path, encoding) as file:
        top = [line.strip(_INVISIBLE) for line in islice(file, 2000) if len(line) < 50_000]
    declared = re.fullmatch(r'"?sep=([^"\n])"?\s*', top[0], re.IGNORECASE) if top else None
    separator = options.delimiter or (declared[1] if declared else _find_separator(top, options))
    names = {character: name for name, character in SEPARATORS.items()}
    details = {"format": "text", "encoding": encoding, "separator": names.get(separator, separator)}
    with _open_text(path, encoding) as file:
        rows = _split(label, file, separator)
        if declared:
            next(rows)
        return build_table(label, rows, details, spaced=separator == " ")


def _open_bytes(path: Path) -> io.BufferedReader | gzip.GzipFile:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if compressed else path.open("rb")


def _open_text(path: Path, encoding: str) -> TextIO:
    return io.TextIOWrapper(_open_bytes(path), encoding)


def _survey(path: Path, encoding: str | None) -> str:
    """Hold the whole file against the limits, and return an encoding that reads all of it."""
    for candidate in [encoding] if encoding else _likely_encodings(path):
        try:
            with _open_text(path, candidate) as file:
                _check_size(str(path), file)
        except UnicodeError:
            continue
        except LookupError:
            raise AphynityError(
                f"Unknown --encoding {candidate!r}. Give a name such as utf-8 or cp1251."
            ) from None
        return candidate
    raise AphynityError(f"{path} is not valid {candidate} text. Name its --encoding.")


def _likely_encodings(path: Path) -> list[str]:
    with _open_bytes(path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return [encoding]
    # In UTF-16, every other byte of digits and Latin letters is zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252", "latin-1"]


def _check_size(label: str, file: TextIO) -> None:
    size = lines = line_length = 0
    while block := file.read(limits.BLOCK):
        size += len(block)
        lines += block.count("\n")
        first_end = block.find("\n")
        line_length += len(block) if first_end < 0 else first_end
        limits.check_limit(label, line_length, limits.MAX_LINE_CHARACTERS, "characters in a line")
        limits.check_limit(label, size, limits.MAX_TEXT_BYTES, "bytes of text")
        limits.check_limit(label, lines, limits.MAX_ROWS, "rows")
        if first_end >= 0:
            line_length = len(block) - block.rfind("\n") - 1
        if "\0" in block:
            raise AphynityError(
                f"{label} is damaged, or is not a table: it holds zero bytes. The formats that "
                "can be read are CSV and other text tables, xlsx, xls, npz, npy, mat and NetCDF."
            )


def _find_separator(lines: list[str], options: Options) -> str:
    """The separator that leaves the most digits inside well-formed values."""
    lines = [line for line in lines if re.search(r"\d", line) and not comment_mark(line.lstrip())]
    lines = lines[len(lines) // 2 :][-40:]
    commas_are_decimal = options.decimal == "," and not any('"' in line for line in lines)

    def score(separator: str) -> int:
        if separator == "," and commas_are_decimal:
            return 0
        rows = [next(_reader([line], separator), []) for line in lines]
        if all(len(row) < 2 for row in rows):
            return 0
        cells = [cell.strip() for row in rows for cell in row[:100]]
        # A space inside a value is likelier a separator than a thousands mark.
        values = [cell for cell in cells if is_value(cell) and not re.fullmatch(r"\d+ \d+", cell)]
        digits = sum(character.isdigit() for cell in cells for character in cell)
        return 1000 * sum(c.isdigit() for cell in values for c in cell) // max(1, digits)

    scores = {separator: score(separator) for separator in SEPARATORS.values()}
    best = max(scores, key=scores.__getitem__)
    # One column of stamps, or of numbers with decimal commas, must stay in one piece.
    return best if scores[best] else "\t"


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(label: str, file: TextIO, separator: str) -> Iterator[NumberedRow]:
    read = 0

    def lines() -> Iterator[str]:
        nonlocal read
        for line in file:
            read += 1
            yield line.strip(_INVISIBLE)

    number = 1
    try:
        for row in _reader(lines(), separator):
            if read > number and _swallows_rows(row, separator):
                raise csv.Error
            yield number, row
            number = read + 1
    except csv.Error:
        raise AphynityError(
            f"{label}, row {number} opens a quotation mark that it does not close, or has a cell "
            f"past the limit of {csv.field_size_limit():,} characters. Correct that row."
        ) from None


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether a quoted cell that spans lines has rows of data inside it."""
    inner = [line for cell in row for line in cell.split("\n")[1:]]
    return separator == " " or any(
        separator in line and any(is_value(cell.strip()) for cell in line.split(separator))
        for line in inner
    )
