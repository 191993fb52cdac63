"""Excel workbooks: xlsx and xls."""

import re
from pathlib import Path
from typing import Any

from aphynity_jax.data.reading import limits
from aphynity_jax.data.reading.cells import as_text
from aphynity_jax.data.reading.options import Options
from aphynity_jax.data.reading.rows import build_table
from aphynity_jax.data.reading.table import Table
from aphynity_jax.data.reading.xlsx_survey import survey_xlsx
from aphynity_jax.errors import AphynityError


def read_workbook(path: Path, options: Options) -> Table:
    from python_calamine import CalamineWorkbook

    limits.check_limit(str(path), path.stat().st_size, limits.MAX_WORKBOOK_BYTES, "bytes")
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            survey_xlsx(path)
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
    name = _choose_sheet(path, workbook, options.sheet)
    cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    rows = ((number, [as_text(cell) for cell in row]) for number, row in enumerate(cells, 1))
    details = {"format": "workbook", "sheet": name, "sheets": workbook.sheet_names}
    return build_table(f"{path}, sheet {name!r}", rows, len(cells), details)


def _choose_sheet(path: Path, workbook: Any, sheet: str | int | None) -> str:
    names: list[str] = workbook.sheet_names
    if sheet is not None:
        spellings = {str(number): name for number, name in enumerate(names, 1)}
        spellings |= {name.casefold(): name for name in names}
        if str(sheet).casefold() not in spellings:
            raise AphynityError(f"{path} has no sheet {sheet!r}. Give --sheet one of {names}.")
        return spellings[str(sheet).casefold()]
    if len(names) > 1:
        names = [name for name in names if _holds_table(workbook, name)] or names
    if len(names) > 1:
        raise AphynityError(f"{path} has several sheets: {names}. Choose one with --sheet.")
    return names[0]


def _holds_table(workbook: Any, name: str) -> bool:
    """Whether the sheet has two rows with numbers, unlike an empty one or a page of notes."""
    rows = workbook.get_sheet_by_name(name).to_python(nrows=2000)
    return sum(any(re.match(r"-?\d", as_text(cell)) for cell in row) for row in rows) > 1
