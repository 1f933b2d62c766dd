"""The rows of an .xlsx workbook."""

import datetime
import io
import re
import unicodedata
import warnings
from collections import defaultdict
from typing import TYPE_CHECKING, Any

from mhcli import limits
from mhcli.errors import InputError, Place, suggest
from mhcli.tables.cells import Stored
from mhcli.tables.files import check_archive
from mhcli.tables.rows import Row
from mhcli.text import first_few

if TYPE_CHECKING:
    from zipfile import ZipFile

_EXCEL_ROWS = 2**20
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
# Strict Open XML differs in little but its namespaces, which openpyxl does not know.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


class NoSuchSheet(InputError):
    pass


class Uncalculated(Stored):
    """The 0 of a formula in a column whose formulas all give 0. Libraries store that in place of a result."""

    is_certain = False


class _NeverCalculated(Uncalculated):
    """The same, in a workbook that asks to be calculated when it is opened."""

    is_certain = True


def read_sheet(raw: bytes, origin: str, notes: list[str], name: str | None = None) -> list[Row]:
    """The sheet of this name, or else the first visible one that holds a table, as rows of equal width."""
    import zipfile

    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_archive(archive, origin)
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError("this zip archive is not an .xlsx workbook", Place(origin), "Save it as .xlsx or CSV.")
            raw = _as_transitional(archive) or raw
            has_formulas = _mentions(archive, "worksheets/", _FORMULA)
            zero = _NeverCalculated if _mentions(archive, "workbook", _TO_CALCULATE) else Uncalculated
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which don't touch the values
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = _candidates(book.worksheets, name, origin)
            title, rows = _first_table(sheets, origin)
            if has_formulas and any("" in row.cells or "0" in row.cells for row in rows):
                _check_formulas(openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[title], rows, zero, origin)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile, zlib or the XML parser raises
        raise InputError(f"the workbook is damaged ({str(error)[:80]})", Place(origin)) from None
    if len(sheets) > 1:
        notes.append(f"{origin}: read the sheet '{title}', and none of the others; read.sheet names another")
    width = max((len(row.cells) for row in rows), default=0)
    margin = next((index for index in range(width) if any(any(row.cells[index : index + 1]) for row in rows)), 0)
    return [Row(line, (cells + [""] * (width - len(cells)))[margin:] if any(cells) else []) for line, cells in rows]


def refuse_uncalculated(rows: list[Row], origin: str) -> None:
    """For a sheet of which every cell is used."""
    for row in (row for row in rows if any(isinstance(cell, _NeverCalculated) for cell in row.cells)):
        raise _no_result(row.line, origin)


def _mentions(archive: "ZipFile", part: str, pattern: re.Pattern[bytes]) -> bool:
    return any(pattern.search(archive.read(name)) for name in archive.namelist() if part in name)


def _as_transitional(archive: "ZipFile") -> bytes | None:
    if not _mentions(archive, "_rels/.rels", _STRICT):
        return None
    with type(archive)(buffer := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, _STRICT.sub(_TRANSITIONAL, archive.read(name)))
    return buffer.getvalue()


def _candidates(sheets: list[Any], name: str | None, origin: str) -> list[Any]:
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    titles = [_text(sheet.title) for sheet in sheets]
    # Excel tells no two sheets apart by letter case.
    if found := [sheet for sheet, title in zip(sheets, titles, strict=True) if title.lower() == _text(name).lower()]:
        return found[:1]
    hint = suggest(name, titles) or f"Its sheets are {first_few(titles, 8)}."
    raise NoSuchSheet(f"read.sheet is '{name}', but the workbook has no such sheet", Place(origin), hint)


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
        raise InputError(f"the {'sheet' if len(sheets) == 1 else 'workbook'} is empty", Place(origin))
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


def _check_formulas(sheet: Any, rows: list[Row], zero: type[Uncalculated], origin: str) -> None:
    """A formula written by a script has no result until a spreadsheet saves it, and would pass as missing or as 0."""
    sheet.reset_dimensions()
    by_column: dict[int, list[Row]] = defaultdict(list)
    for row, formulas in zip(rows, sheet.iter_rows(), strict=False):
        for index, formula in enumerate(formulas[: len(row.cells)]):
            if formula.data_type == "f":
                by_column[index].append(row)
    # Where any result was saved, an empty one is really empty.
    if by_column and not any(row.cells[index] for index, own in by_column.items() for row in own):
        raise _no_result(min(own[0].line for own in by_column.values()), origin)
    for index, own in by_column.items():
        if all(row.cells[index] == "0" for row in own):
            for row in own:
                row.cells[index] = zero("0")


def _no_result(line: int, origin: str) -> InputError:
    hint = "Open the workbook in a spreadsheet program and save it again."
    return InputError("a formula has no saved result", Place(origin, line), hint)


def _text(value: object) -> str:
    if isinstance(value, float):
        return Stored(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
