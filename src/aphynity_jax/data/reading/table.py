"""The two forms in which a source is handed over: a table, or named arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length. Text stays text until a column is asked for.

    Attributes:
        label: What messages call the source.
        headers: A name for each column; empty where it has none.
        columns: Arrays with rows first: numbers, stamps or stripped text.
        row_numbers: Where each row is in the file, counted from 1.
        units: The unit of each column, where a row of units gives one.
        decimal_marks: The marks that cells at the top of the table are proven to use.
        blank_row: The first row inside the data that has cells, all of them empty.
        caveat: Why the text above the data was not taken for a header.
        details: How the file was taken apart, for `aphynity inspect`.
    """

    label: str
    headers: Sequence[str]
    columns: Sequence[np.ndarray]
    row_numbers: np.ndarray | None = None
    units: Mapping[int, str] = field(default_factory=dict)
    decimal_marks: frozenset[str] = frozenset()
    blank_row: int | None = None
    caveat: str = ""
    details: Mapping[str, object] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0])

    def row_number(self, row: int) -> int:
        return int(row + 1 if self.row_numbers is None else self.row_numbers[row])

    def place(self, column: int, row: int | None = None) -> str:
        """The start of a message about a column or a cell."""
        name = repr(self.headers[column]) if self.headers[column] else column + 1
        at = "" if row is None else f" row {self.row_number(row)},"
        return f"{self.label},{at} column {name}"


@dataclass(frozen=True, eq=False)
class Variables:
    """Named arrays of any shape. A list holds one array for each run, like a MATLAB cell.

    Attributes:
        dimensions: The names of each array's axes, if the format has them.
        caveat: What the source holds that was left unread.
    """

    label: str
    arrays: Mapping[str, np.ndarray | list[np.ndarray]]
    dimensions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    caveat: str = ""
    details: Mapping[str, object] = field(default_factory=dict)
