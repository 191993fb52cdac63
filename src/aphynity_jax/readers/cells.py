"""What the text of one cell means."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

TEXT = np.dtypes.StringDType()
MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "--", *".-–—"}
)

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_DAY = r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4})"
_ZONE = r"( ?(z|utc|gmt|[+-]\d\d:?(\d\d)?)| (?-i:[A-Z]{3,5}))?"
_HOUR = rf"\d+:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?{_ZONE}"
_OTHER_ISO = r"\d{4}-\d\d|\d{8}t\d{4,6}(\.\d+)?z?"
_STAMP = re.compile(rf"{_DAY}([t ] *{_HOUR})?|{_HOUR}|{_OTHER_ISO}", re.IGNORECASE)
# A spreadsheet's error values start like comments, but stand in rows of data.
_COMMENT = re.compile(r"(?!#(N/A|[A-Z/0]+[!?])$)(#+|%+|//|```)")
_BESIDE_UNIT = re.compile(r"[+−-]?[\d.,]*\d(?:[eE][+-]?\d+)?\s*(\D.*)")
# Only a point makes a number of a label: wells are called 1D1 and 1E1.
_WHOLE_WITH_POINT = re.compile(r"-?\d+[.,]\d*([eE][+-]\d+)?", re.ASCII)
_BEYOND = re.compile(r"([<≤>≥])=?\s*([+−-]?[.,]?\d.*)|(?i:bl?o?q|bql|<\s*l?lo[qd])")
_LONGEST_VALUE = 400


def read_number(cell: str) -> tuple[float, str] | None:
    """The cell's value and the decimal mark that it proves, if any; None if it is no number.

    A cell such as 1,234 is read with its mark as the decimal one, and has the mark "?".
    """
    if len(cell) > _LONGEST_VALUE:
        return None
    if not cell.isascii():
        # NFKC would turn an exponent such as 10² into the digits 102.
        if any(unicodedata.category(character) == "No" for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if _NUMBER.fullmatch(cell):
        mark = (
            "?" if _EITHER.fullmatch(cell) else "," if "," in cell else "." if "." in cell else ""
        )
        return float(cell.replace(",", ".").lower().replace("d", "e")), mark
    if grouped := _GROUPED.fullmatch(cell):
        mark = grouped[2] or {",": ".", ".": ","}.get(grouped[1], "")
        return float(cell.replace(grouped[1], "").replace(",", ".")), mark
    return None


def beyond_limit(cell: str) -> tuple[int, str] | None:
    """For a cell such as <0.15 or BLQ: its side of the limit, -1 or 1, and any limit's text."""
    if len(cell) <= _LONGEST_VALUE and (match := _BEYOND.fullmatch(cell)):
        return 1 if match[1] in (">", "≥") else -1, match[2] or ""
    return None


def unit_in_cell(cell: str) -> str:
    """What follows the number in a cell such as `0.5 s`."""
    match = _BESIDE_UNIT.fullmatch(cell[:_LONGEST_VALUE])
    return match[1] if match else ""


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks that the cells prove to be in use."""
    return frozenset(number[1] for number in map(read_number, cells) if number) & {".", ","}


def is_stamp(cell: str) -> bool:
    return len(cell) <= _LONGEST_VALUE and _STAMP.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    limit = beyond_limit(cell)
    return read_number(limit[1] if limit else cell) is not None or is_stamp(cell)


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def comment_mark(cell: str) -> str:
    """The mark that makes a comment of the row that starts with this cell; empty if none."""
    match = _COMMENT.match(cell)
    return match[0] if match else ""


def unquote(cell: str) -> str:
    """A name without the apostrophe that keeps it text in a spreadsheet."""
    if len(cell) > 2 and cell[0] == cell[-1] == "'" and cell[1].isalpha():
        return cell[1:-1]
    return cell.removeprefix("'")


def as_text(value: object) -> str:
    """A workbook's or a DataFrame's cell as text that reads back to the same value."""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if _EITHER.fullmatch(text) else text
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return as_text(value.total_seconds())
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).strip()


def as_label(cell: object) -> str:
    """The same label for 2, 2.0 and 2.0e+000, though not for 1.1 and 1.10."""
    if isinstance(cell, float | np.floating):
        return str(cell).removesuffix(".0")
    text = unicodedata.normalize("NFC", unquote(as_text(cell)))
    number = float(text.replace(",", ".")) if _WHOLE_WITH_POINT.fullmatch(text) else 0.5
    return str(int(number)) if number.is_integer() else text


def shorten(text: object) -> str:
    """Text from a file, quoted and cut to a length that suits a message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")
