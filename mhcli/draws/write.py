"""Writing draws in the format that a file's name asks for."""

import os
import sys
from collections.abc import Callable
from typing import BinaryIO

from mhcli.draws.atomic import atomic_write
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place


def output_format(path: str | os.PathLike[str]) -> str:
    """'npz', 'csv' or 'nc'. Call it early to refuse a bad name before the work is done."""
    name = os.fspath(path)
    suffix = "csv" if name == "-" else os.path.splitext(name)[1][1:].lower()
    if suffix not in ("npz", "csv", "nc"):
        raise InputError("draws are written to .npz, .csv or .nc, or as CSV to - (standard output)", Place(name))
    if suffix == "nc":
        from mhcli.draws.formats.netcdf import require_netcdf

        require_netcdf(Place(name))
    return suffix


def write_draws(draws: Draws, path: str | os.PathLike[str], first: Callable[[], None] = lambda: None) -> None:
    """Write .npz, .csv or .nc atomically, or CSV to standard output for "-". `first` is `atomic_write`'s."""
    write: Callable[[Draws, BinaryIO], None]
    match output_format(path):
        case "npz":
            from mhcli.draws.formats.npz import write_npz as write
        case "csv":
            from mhcli.draws.formats.csv import write_csv as write
        case _:
            from mhcli.draws.formats.netcdf import write_netcdf as write
    if os.fspath(path) == "-":
        sys.stdout.flush()
        write(draws, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    else:
        with atomic_write(path, first) as file:
            write(draws, file)
