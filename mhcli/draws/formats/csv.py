"""Draws as CSV: a row for each draw of each chain."""

from typing import BinaryIO

import numpy as np

# Its shortest round-trip digits are the same as repr's, and come several times faster.
from pydantic_core import to_json

from mhcli.draws.elements import list_elements
from mhcli.draws.names import column_name
from mhcli.draws.pieces import load, pieces, spans
from mhcli.draws.value import Draws
from mhcli.text import csv_text

_CELLS_AT_ONCE = 2**18


def write_csv(draws: Draws, file: BinaryIO) -> None:
    stats = [name for name in ("logp", "log_weight") if name in draws.stats]
    if "divergent" in draws.stats and any(piece.any() for _, _, piece in pieces(draws.stats["divergent"])):
        stats.append("divergent")
    names = [column_name(element.name) for element in list_elements(draws)] + [f"_{name}" for name in stats]
    file.write(csv_text(["chain", "draw", *names], []).encode())
    arrays = [*draws.variables.values(), *(draws.stats[name] for name in stats)]
    for chains, span in spans(draws.chains, draws.draws, _CELLS_AT_ONCE // (len(names) + 2)):
        counters = np.mgrid[chains, span]
        count = counters[0].size
        parts = [*counters, *(load(array[chains, span]) for array in arrays)]
        # As Python objects, integers stay integers beside the floats.
        parts = [part.astype(np.int8) if part.dtype == bool else part for part in parts]
        cells = np.concatenate([part.reshape(count, -1) for part in parts], axis=1, dtype=object)
        text = to_json(cells.tolist(), inf_nan_mode="constants")
        file.write(text[2:-2].replace(b"],[", b"\n").replace(b"Infinity", b"inf") + b"\n")
