"""The rows of an .xlsx workbook."""

import datetime
import io
import warnings
import zipfile
from typing import Any

from mhcli import limits
from mhcli.errors import InputError, Place
from mhcli.tables.files import check_archive
from mhcli.tables.rows import Row

_EXCEL_ROWS = 2**20


def read_sheet(raw: bytes, origin: str, notes: list[str]) -> list[Row]:
    """The first visible sheet that holds a table, as rows of equal width."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_archive(archive, origin)
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError("this zip archive is not an .xlsx workbook", Place(origin), "Save it as .xlsx or CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which don't touch the values
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            title, rows = _first_table(sheets, origin)
            if any("" in row.cells for row in rows):
                _refuse_unsaved_formulas(openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[title], rows, origin)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile, zlib or the XML parser raises
        raise InputError(f"the workbook is damaged ({str(error)[:80]})", Place(origin)) from None
    if len(sheets) > 1:
        notes.append(f"{origin}: read the sheet '{title}', and none of the others")
    width = max((len(row.cells) for row in rows), default=0)
    margin = next((index for index in range(width) if any(any(row.cells[index : index + 1]) for row in rows)), 0)
    return [Row(line, (cells + [""] * (width - len(cells)))[margin:] if any(cells) else []) for line, cells in rows]


def _first_table(sheets: list[Any], origin: str) -> tuple[str, list[Row]]:
    """A cover sheet of remarks has no numbers, so it gives way to the first sheet that has some."""
    fallback: tuple[str, list[Row]] | None = None
    for sheet in sheets:
        rows, has_numbers = _read(sheet, origin)
        if has_numbers:
            return sheet.title, rows
        if fallback is None and any(any(row.cells) for row in rows):
            fallback = sheet.title, rows
    if fallback is None:
        raise InputError("the workbook is empty", Place(origin))
    return fallback


def _read(sheet: Any, origin: str) -> tuple[list[Row], bool]:
    sheet.reset_dimensions()  # some programs state a wrong size
    rows, width, has_numbers = [], 0, False
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        width = max(width, len(values))
        if line > _EXCEL_ROWS or line * width > limits.ARRAY_ELEMENTS:
            raise InputError(f"the sheet passes the limit of {limits.ARRAY_ELEMENTS:,} cells", Place(origin, line))
        has_numbers = has_numbers or any(isinstance(value, int | float) for value in values)
        rows.append(Row(line, [_text(value) for value in values]))
    return rows, has_numbers


def _refuse_unsaved_formulas(sheet: Any, rows: list[Row], origin: str) -> None:
    """A formula written by a script has no result until a spreadsheet saves it, and would pass as missing."""
    sheet.reset_dimensions()
    first_unsaved: int | None = None
    for row, formulas in zip(rows, sheet.iter_rows(values_only=True), strict=False):
        for cell, formula in zip(row.cells, formulas, strict=False):
            if isinstance(formula, str) and formula.startswith("=") and cell != formula:
                if cell:
                    return  # results were saved, so an empty one is really empty
                first_unsaved = first_unsaved or row.line
    if first_unsaved:
        hint = "Open the workbook in a spreadsheet program and save it again."
        raise InputError("a formula has no saved result", Place(origin, first_unsaved), hint)


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
