"""Files as people save them: bytes to text, and text or workbooks to columns."""

from mhcli.tables.columns import Table
from mhcli.tables.compression import unpacked
from mhcli.tables.files import check_archive, decode, origin_of, read_bytes
from mhcli.tables.rows import Row
from mhcli.tables.table import read_rows, read_table

__all__ = ["Row", "Table", "check_archive", "decode", "origin_of", "read_bytes", "read_rows", "read_table", "unpacked"]
